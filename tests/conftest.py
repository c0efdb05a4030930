from functools import partial

import jax
import pytest

from jaxsur.runtime import batches, chains, chunks, devices, programs
from jaxsur.runtime.settings import in_precision


@pytest.fixture
def accelerator(monkeypatch):
    """A function that makes the CPU pass for an accelerator with so many bytes."""

    def pretend(memory=2**34):
        for module in (devices, batches):
            monkeypatch.setattr(module, "device_memory", lambda devices: memory)
        for module in (devices, chains, chunks):
            monkeypatch.setattr(module, "one_cpu", lambda devices: False)

    return pretend


@pytest.fixture
def lowered_for_cuda(monkeypatch):
    """A function that lowers for CUDA every program that the test has run, and counts them."""
    seen, compile_for_host = set(), programs._compile

    def record(*program):
        seen.add(program)
        return compile_for_host(*program)

    def lower(texts=None, only=None):
        for function, static, structure, types, (_, x64) in seen:
            if only is not None and not any(each in only for each in static[:1]):
                continue
            shapes = [jax.ShapeDtypeStruct(t.shape, t.dtype) for t in types]
            with in_precision(not x64):
                traced = jax.jit(partial(function, *static)).trace(*structure.unflatten(shapes))
                text = traced.lower(lowering_platforms=("cuda",)).as_text()
            assert "callback" not in text
            assert "lapack" not in text
            assert "infeed" not in text
            assert "outfeed" not in text
            if texts is not None:
                texts.append(text)
        return len(seen)

    monkeypatch.setattr(programs, "_compile", record)
    return lower
