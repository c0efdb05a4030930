from functools import partial

import jax
import pytest

from jaxsur.runtime import programs


@pytest.fixture
def lowered_for_cuda(monkeypatch):
    """A function that lowers for CUDA every program that the test has run, and counts them."""
    seen, compile_for_host = set(), programs._compile

    def record(*program):
        seen.add(program)
        return compile_for_host(*program)

    def lower():
        for function, static, structure, types, (_, x64) in seen:
            shapes = [jax.ShapeDtypeStruct(t.shape, t.dtype) for t in types]
            with jax.enable_x64(x64):
                traced = jax.jit(partial(function, *static)).trace(*structure.unflatten(shapes))
                text = traced.lower(lowering_platforms=("cuda",)).as_text()
            assert "callback" not in text
            assert "lapack" not in text
            assert "infeed" not in text
            assert "outfeed" not in text
        return len(seen)

    monkeypatch.setattr(programs, "_compile", record)
    return lower
