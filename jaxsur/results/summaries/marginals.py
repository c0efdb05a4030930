"""Marginal posterior densities, and how many draws a stated accuracy takes."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsur.errors import SpecificationError
from jaxsur.results.draws import Draws
from jaxsur.runtime.convergence import efficiency
from jaxsur.runtime.weights import quantiles
from jaxsur.spec.arguments import real
from jaxsur.spec.grids import grid_points, two

Function = Callable[[Mapping[str, np.ndarray]], Any]

_BATCHES = 40  # of a chain's draws, whose means give the error
_BLOCK = 1024  # draws smoothed at once
_REACH = np.sqrt(5)  # of Epanechnikov's kernel, in its standard deviations
_FENCE = 6  # the default grid's reach beyond the quartiles, in interquartile ranges


class Axis(NamedTuple):
    name: str
    draws: np.ndarray
    grid: np.ndarray
    robust_sd: float  # a standard deviation that heavy tails do not inflate
    scores: np.ndarray  # the draws, clipped and standardised


class Marginals(Draws):
    def density(
        self, of: str | Function, grid: Any = None, *, bandwidth: float | None = None
    ) -> pd.DataFrame:
        """The marginal `density` of a parameter, or of a function as in `derive`, and its `mcse`.

        `grid` is the points, or how many (200) to space evenly over the bulk of the posterior.
        `bandwidth` is the kernel's standard deviation. `mcse` leaves out the bias of smoothing.
        """
        axis = self._axis(of, "value", grid, 200)
        if bandwidth is None:
            bandwidth = 0.9 * axis.robust_sd * self._effective(axis) ** (-1 / 5)
        columns = self._smooth([axis], [real("bandwidth", bandwidth, 0)])
        return pd.DataFrame(columns, pd.Index(axis.grid, name=axis.name))

    def joint_density(
        self, a: str | Function, b: str | Function, grid: Any = None, *, bandwidth: Any = None
    ) -> pd.DataFrame:
        """As `density`, for two at once; `result["density"].unstack()` has `a` down the rows.

        `grid` (50) and `bandwidth` are each one number or a pair.
        """
        grids = two("grid", grid)
        axes = [self._axis(a, "a", grids[0], 50), self._axis(b, "b", grids[1], 50)]
        square = np.average(axes[0].scores * axes[1].scores, weights=self._layout.weights) ** 2
        if square > 1 - 1e-9:
            raise SpecificationError(
                f"{axes[0].name!r} and {axes[1].name!r} determine each other, so they have no "
                "joint density. Use density for one of them."
            )
        # The best bandwidths for a normal density with this correlation (Scott 1992).
        size = min(map(self._effective, axes)) * (1 + square / 2)
        factor = (1 - square) ** (5 / 12) * size ** (-1 / 6)
        widths = [
            factor * axis.robust_sd if given is None else real("bandwidth", given, 0)
            for axis, given in zip(axes, two("bandwidth", bandwidth), strict=True)
        ]
        index = pd.MultiIndex.from_product([x.grid for x in axes], names=[x.name for x in axes])
        return pd.DataFrame(self._smooth(axes, widths), index)

    def draws_needed(
        self,
        accuracy: float,
        *,
        relative: bool = True,
        confidence: float = 0.95,
        of: Function | None = None,
    ) -> pd.Series:
        """The draws that put each posterior mean within ± `accuracy`, by this fit's method.

        `accuracy` is a share of the mean, or with `relative=False` in the parameter's units. `of`
        is a function as in `derive`. This is (6.3) and (6.5) of Kloek and van Dijk (1976).
        """
        from scipy.special import ndtri

        accuracy = real("accuracy", accuracy, 0)
        if not 0 < real("confidence", confidence) < 1:
            raise SpecificationError(
                f"confidence must lie between 0 and 1, such as 0.95, not {confidence!r}."
            )
        table = self.summary() if of is None else self.derive(of)
        allowed = accuracy * (table["mean"].abs() if relative else 1)
        ratio = (table["mcse"] / allowed).mask(table["mcse"] == 0, 0)
        used = self._made if of is None else len(self.log_weights)  # fewer after fit(keep=...)
        needed = used * (ndtri((1 + confidence) / 2) * ratio) ** 2
        if self._sample.scrambles:  # whose gain over random points is less in a shorter run
            gain = (table["sd"] / table["mcse"]) ** 2 / table["ess"]
            needed = np.maximum(needed, (needed * gain.fillna(1)).clip(upper=used))
        return np.ceil(needed).clip(lower=1).rename("draws")

    def _axis(self, of: str | Function, name: str, grid: Any, count: int) -> Axis:
        if isinstance(of, str):
            name, draws = of, self._parameters[of]
        elif callable(of):
            values = self._derived(of)
            if len(values) > 1:
                raise SpecificationError(
                    f"A density is of one quantity, but the function returned {len(values)}. "
                    "Return one number a draw."
                )
            ((key, draws),) = values.items()
            name, draws = name if key == "value" else key, draws.astype(float)
        else:
            raise SpecificationError(
                f"A density is of a parameter's name or a function of the parameters, not {of!r}."
            )
        weights = self._layout.weights
        levels = (0.001, 0.25, 0.75, 0.999)
        first, lower, upper, last = quantiles(draws[None], weights, levels)[:, 0]
        width = upper - lower
        if width <= 1e-13 * abs(upper) or np.all(draws == np.round(draws)):
            raise SpecificationError(
                f"{name!r} is fixed, discrete or has too few distinct draws, so it has no density. "
                "Use derive for the probability of a value."
            )
        ends = max(first, lower - _FENCE * width), min(last, upper + _FENCE * width)
        scores = (draws.clip(*ends) - lower) / width
        scores -= np.average(scores, weights=weights)
        sd = np.sqrt(np.average(scores**2, weights=weights))
        points = grid_points(count if grid is None else grid, *ends)
        return Axis(name, draws, points, width * min(sd, 1 / 1.349), scores / sd)

    def _effective(self, axis: Axis) -> float:
        weights, chains, _ = self._layout
        if weights is None:
            return len(axis.draws) * min(1, efficiency(axis.scores, chains))
        return float(1 / (weights @ weights))

    def _smooth(self, axes: Sequence[Axis], widths: Sequence[float]) -> dict[str, Any]:
        """The weighted mean of a product of kernels at each point of the grid, and its error."""
        (weights, chains, scrambles), n = self._layout, len(axes[0].draws)
        weights = np.full(n, 1 / n) if weights is None else weights
        kernels = [_kernel(x, width * _REACH) for x, width in zip(axes, widths, strict=True)]
        # Terms t = Σ w K and shares s = Σ w, of a draw or of a batch: mcse² = Σ (t - mean · s)².
        sums = np.zeros((3, len(axes[0].grid), len(axes[1].grid) if axes[1:] else 1))
        mean, squares, products = sums
        shares = 0.0
        singly = chains is None and scrambles is None
        runs = np.array_split(np.arange(n), min(n, _BATCHES))
        for batch in runs if scrambles is None else scrambles.members(n):
            total = np.zeros_like(mean)
            for block in np.array_split(batch, 1 + len(batch) // _BLOCK):
                w = weights[block]
                left = kernels[0](block) * w
                right = kernels[1](block).T if axes[1:] else np.ones((len(block), 1))
                total += left @ right
                if singly:
                    squares += left**2 @ right**2
                    products += (left * w) @ right
                    shares += w @ w
            mean += total
            if not singly:
                squares += total**2
                products += total * weights[batch].sum()
                shares += weights[batch].sum() ** 2
        variance = np.maximum(squares - 2 * mean * products + mean**2 * shares, 0) / (1 - shares)
        volume = np.prod(np.multiply(widths, _REACH))
        return {
            "density": np.maximum(mean, 0).ravel() / volume,
            "mcse": np.sqrt(variance).ravel() / volume,
        }


def _kernel(axis: Axis, reach: float) -> Callable[[np.ndarray], np.ndarray]:
    """From positions of draws to Epanechnikov's kernel (grid, draws), in units of `reach`.

    Near the extreme draws it is the linear boundary kernel (Jones 1993), so that a density that
    ends at a bound keeps its height there and puts nothing beyond.
    """
    low, high = ((end - axis.grid) / reach for end in (axis.draws.min(), axis.draws.max()))
    inside = (low <= 0) & (high >= 0)
    low, high = np.where(inside, low.clip(-1), -1), np.where(inside, high.clip(None, 1), 1)
    a0, a1, a2 = (
        (high**k - low**k) / k - (high ** (k + 2) - low ** (k + 2)) / (k + 2) for k in (1, 2, 3)
    )
    level, slope = (np.array([a2, -a1]) * inside / (a0 * a2 - a1**2))[..., None]

    def evaluate(block: np.ndarray) -> np.ndarray:
        u = ((axis.draws[block] - axis.grid[:, None]) / reach).clip(-1, 1)
        return np.asarray((1 - u * u) * (level + slope * u))

    return evaluate
