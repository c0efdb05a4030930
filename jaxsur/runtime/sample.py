"""What every sampler returns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from jaxsur.runtime.health import WeightHealth, weight_health


@dataclass(frozen=True, eq=False)
class Sample:
    """Raw draws in the data's units.

    Each array in `values` has the draws on its first axis, and is usually a transposed view in
    which one parameter's draws are contiguous. Independent draws have `chains` None, and a log
    weight may be -inf. Chains have log weights of zero and lie one after another, each of length
    `draws // chains`; the `draws % chains` draws left over come last.
    """

    values: dict[str, np.ndarray]
    log_weights: np.ndarray
    chains: int | None = None
    # Scalars that only the sampler knows, such as "acceptance", "divergences" and "warmup".
    statistics: dict[str, float] = field(default_factory=dict)
    # So many further draws of the same run, with statistics of all so far. It can be called once,
    # and for chains only after a whole number of draws a chain.
    more: Callable[[int], "Sample"] | None = None
    # In place of `more`, (draws, tally, stride): the draws go to a `Tally` on their devices. The
    # sample has only every `stride`-th sweep of chains, and none of independent draws.
    tallied: Callable[[int, Any, int], "Sample"] | None = None
    # If these draws are only those kept of a longer run, the `streaming.Totals` of that run.
    totals: Any = None
    # If the draws are evenly spread, the number of independent scrambles that take turns in them.
    scrambles: int | None = None

    @cached_property
    def health(self) -> WeightHealth:
        return weight_health(self.log_weights)
