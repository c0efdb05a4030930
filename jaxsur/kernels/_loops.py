"""Loops that stop early on a CPU, and have a fixed length elsewhere.

At each turn of a loop of unknown length, a GPU waits for the host.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

State = TypeVar("State")


def repeat_while(
    unfinished: Callable[[State], Array],
    step: Callable[[Array, State], State],
    state: State,
    most: int,
) -> State:
    """Apply `step(turn, state)` while the state is `unfinished`, and at most `most` times."""
    step = jax.jit(step)  # traced once, for both

    def early(state: State) -> State:
        return lax.while_loop(
            lambda pair: (pair[0] < most) & unfinished(pair[1]),
            lambda pair: (pair[0] + 1, step(*pair)),
            (jnp.uint32(0), state),
        )[1]

    def masked(state: State, turn: Array) -> tuple[State, None]:
        return either(unfinished(state), step(turn, state), state), None

    def fixed(state: State) -> State:
        return lax.scan(masked, state, jnp.arange(most, dtype=np.uint32))[0]

    return cast(State, lax.platform_dependent(state, cpu=early, default=fixed))


def either(condition: Array, chosen: Any, other: Any) -> Any:
    """One of two trees of arrays."""
    return jax.tree.map(partial(jnp.where, condition), chosen, other)
