"""Impulse responses, and the decompositions of a vector autoregression by its shocks."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxsur.errors import SamplingError, SamplingWarning, SpecificationError, _warn
from jaxsur.results.families.autoregressive import Autoregressive
from jaxsur.results.families.effects import Effects
from jaxsur.results.families.identification import propagate
from jaxsur.results.families.identified import Identified, dynamics
from jaxsur.results.families.shock_effects import ShockEffects
from jaxsur.results.plots.canvas import Names, ReportFigure
from jaxsur.results.summaries.parameters import Values
from jaxsur.results.summaries.tails import Limit
from jaxsur.spec.arguments import whole
from jaxsur.spec.autoregression import names, positions_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Restrictions = Mapping[str, Any] | None
Horizon = int | Iterable[int | str] | None

_NUMBERS, _LEAST_DRAWS = 2**25, 500  # kept by default
_REPORT_DRAWS = 2000


class Shocks(Autoregressive):
    """Uncorrelated shocks of unit variance that make up the errors, and what they do."""

    def impulse_responses(
        self,
        steps: int = 20,
        *,
        order: Sequence[str] | None = None,
        long_run: bool = False,
        signs: Restrictions = None,
        zeros: Restrictions = None,
        horizon: Horizon = None,
        cumulative: bool | Iterable[str] | str = False,
        rotations: int | None = None,
        draws: int | None = None,
        seed: int | None = None,
    ) -> Effects:
        """The responses to shocks of one standard deviation, from impact (step 0) to `steps`.

        By default a shock is named after a variable, and moves none that is earlier in `order` on
        impact or, with `long_run`, in the sum over all steps. The default order is the model's,
        with an exogenous block first.

        Or name shocks by their `signs`: {"monetary": {"rate": "+", "prices": "-", "output": 0}}.
        A sign holds through step `horizon` (0), and a 0 on impact; {0: 0, range(1, 5): "-"} gives
        a response its own steps. `zeros` lists steps: {"demand": {"output": [0, "long-run"]}}.
        Each draw tries `rotations` rotations, from `seed` (the fit's).

        `cumulative` sums the responses of all variables, or of those that it names; restrictions
        stay on the responses themselves. `draws` thins the fit's, as the default does at 270 MB.

        >>> var = jaxsur.BVAR(["consump", "price"], data, lags=1).fit(1000, seed=0)
        >>> var.impulse_responses(4).draws.shape  # draw, step, cause, effect
        (1000, 5, 2, 2)
        """
        count, summed = 1 + whole("steps", steps, 0), self._summed(cumulative)
        draws = self._draws_for(draws, count)
        found = Identified(self, draws, order, long_run, signs, zeros, horizon, rotations, seed)

        def responses(values: Values) -> np.ndarray:
            return _responses(found, dynamics(self, values)[0], values["impact"], count, summed)

        found.notes.insert(0, "The shocks are of one standard deviation.")
        self._note_scale(found, summed)
        limit = self._pole(np.arange(1, count + 1)[:, None, None])
        axis = {"step": range(count)}
        return self._by_shock("Impulse responses", found, responses, axis, [], limit)

    def variance_decomposition(
        self,
        steps: int = 20,
        *,
        order: Sequence[str] | None = None,
        long_run: bool = False,
        signs: Restrictions = None,
        zeros: Restrictions = None,
        horizon: Horizon = None,
        cumulative: bool | Iterable[str] | str = False,
        rotations: int | None = None,
        draws: int | None = None,
        seed: int | None = None,
    ) -> Effects:
        """Each shock's share in the variance of the errors of forecasts 1 to `steps` ahead.

        The options are those of `impulse_responses`. Shocks without a name are one part, "other".

        >>> var = jaxsur.BVAR(["consump", "price"], data, lags=1).fit(1000, seed=0)
        >>> var.variance_decomposition(4).draws[0, -1].sum(axis=0).round(6).tolist()
        [1.0, 1.0]
        """
        count, summed = whole("steps", steps, 1), self._summed(cumulative)
        draws = self._draws_for(draws, count)
        found = Identified(self, draws, order, long_run, signs, zeros, horizon, rotations, seed)
        named, rest = len(found.names), self._rest(found)

        def shares(values: Values) -> np.ndarray:
            (slopes, omega), impact = dynamics(self, values), values["impact"]
            if rest:  # any completion of the rotation gives the same sum
                root = np.linalg.cholesky(omega)
                q = np.linalg.qr(np.linalg.solve(root, impact), "complete")[0]
                impact = np.concatenate([impact, root @ q[..., named:]], axis=2)
            path = _responses(found, slopes, impact, count, summed)
            parts = np.add.reduceat((path**2).cumsum(axis=1), range(named + len(rest)), axis=3)
            return np.asarray(parts / parts.sum(axis=3, keepdims=True))

        found.notes.insert(0, "Shares in the variance of forecast errors, by the steps ahead.")
        self._note_scale(found, summed)
        axis = {"step": range(1, count + 1)}
        return self._by_shock(
            "Variance decomposition", found, shares, axis, rest, Limit(np.inf, "")
        )

    def historical_decomposition(
        self,
        *,
        order: Sequence[str] | None = None,
        long_run: bool = False,
        signs: Restrictions = None,
        zeros: Restrictions = None,
        horizon: Horizon = None,
        rotations: int | None = None,
        draws: int | None = None,
        seed: int | None = None,
    ) -> Effects:
        """What each shock has added to each variable by each period. Every draw sums to the data.

        The part "baseline" is the path without shocks, from the initial conditions, the intercept
        and the exogenous variables. The options and "other" are as in `variance_decomposition`.

        >>> var = jaxsur.BVAR(["consump", "price"], data, lags=1).fit(1000, seed=0)
        >>> var.historical_decomposition().axes["cause"]
        ('consump', 'price', 'baseline')
        """
        y, x, index = self._design.y, self._design.xs[0], self._design.index
        draws = self._draws_for(draws, len(y))
        found = Identified(self, draws, order, long_run, signs, zeros, horizon, rotations, seed)
        rest = self._rest(found)

        def contributions(values: Values) -> np.ndarray:
            (slopes, omega), impact = dynamics(self, values), values["impact"]
            errors = y - x @ self._coefficients(values).mT
            parts = (errors @ np.linalg.solve(omega, impact))[:, :, None] * impact[:, None]
            if rest:
                parts = np.concatenate([parts, (errors - parts.sum(axis=3))[..., None]], axis=3)
            paths = propagate(slopes, parts, len(y))
            return np.concatenate([paths, (y - paths.sum(axis=3))[..., None]], axis=3)

        found.notes.insert(0, "Each draw's parts sum to the data; their medians need not.")
        # A stable draw's powers are bounded by a polynomial, whatever the tails.
        powers = 2 if self._model._stationary else np.arange(2, len(y) + 2)[:, None, None]
        others, limit = [*rest, _unused("baseline", found.names)], self._pole(powers)
        title = "Historical decomposition"
        return self._by_shock(title, found, contributions, {"time": index}, others, limit)

    def plot_impulse_responses(
        self,
        steps: int = 20,
        *,
        causes: Names = None,
        effects: Names = None,
        simultaneous: bool = False,
        **options: Any,
    ) -> "Figure":
        """The plot of `impulse_responses(steps, **options)`, for some shocks and variables."""
        responses = self.impulse_responses(steps, **options)
        return responses.plot(causes=causes, effects=effects, simultaneous=simultaneous)

    def _family_figures(self) -> Iterator[ReportFigure]:
        yield from super()._family_figures()  # type: ignore[misc]
        yield (
            "Impulse responses",
            "Each line follows a shock to the column's variable through the row's. The shocks are "
            "recursive, in the order named under the plot; another order gives other responses.",
            partial(self.plot_impulse_responses, draws=self._draws_for(None, 21, _REPORT_DRAWS)),
        )

    def _draws_for(self, draws: int | None, periods: int, most: int = _NUMBERS) -> int:
        if draws is not None:
            return whole("draws", draws, 2)
        return min(max(_NUMBERS // (periods * len(self._design.labels) ** 2), _LEAST_DRAWS), most)

    def _summed(self, cumulative: Any) -> list[int]:
        if isinstance(cumulative, bool | np.bool_):
            return list(range(len(self._design.labels))) if cumulative else []
        if not isinstance(cumulative, Iterable):
            raise SpecificationError(
                f"cumulative must be True, False or names of variables, not {cumulative!r}."
            )
        return positions_of("cumulative", names("cumulative", cumulative), self._design)

    def _note_scale(self, found: Identified, summed: list[int]) -> None:
        if summed:
            listed = ", ".join(self._design.labels[i] for i in summed)
            found.notes.append(f"Summed over the steps: {listed}.")
        if len(self._model._dates):
            found.notes.append("The volatility is the usual one, before any break.")

    def _rest(self, found: Identified) -> list[str]:
        return [_unused("other", found.names)] * (len(found.names) < len(self._design.labels))

    def _by_shock(
        self,
        title: str,
        found: Identified,
        function: Callable[[Values], np.ndarray],
        axis: Mapping[str, Any],
        others: list[str],
        limit: Limit,
    ) -> Effects:
        """`function` gives (draws, periods, variables, shocks and `others`)."""
        labels, (periods,) = self._design.labels, axis.values()

        def checked(values: Values) -> np.ndarray:
            with np.errstate(over="ignore", invalid="ignore"):
                result = function(values)
            if not np.isfinite(result).all():
                raise SamplingError(
                    "Explosive draws overflow over so many periods. Ask for fewer steps, or build "
                    "the model with stationary=True."
                )
            return result.mT

        copies = 1 + len(periods) * len(labels) ** 2 // self._structure.fixed.size
        values = self._by_draw(checked, copies, found.kept, impact=found.impact)
        for message in found.cautions:
            _warn(message, SamplingWarning)
        return ShockEffects(
            self,
            values,
            {**axis, "cause": (*found.names, *others), "effect": labels},
            *limit,
            found.kept,
            found.notes,
            log_factors=found.log_factors,
            title=title,
            accepted=found.accepted,
            cautions=found.cautions,
        )


def _unused(name: str, taken: Sequence[str]) -> str:
    return _unused(f"({name})", taken) if name in taken else name


def _responses(
    found: Identified, slopes: np.ndarray, impact: np.ndarray, count: int, summed: list[int]
) -> np.ndarray:
    """(draws, steps, variables, shocks), with zeros that are exact and not left to rounding."""
    path = propagate(slopes, impact[:, None], count)
    for j, shock in enumerate(found.shocks):
        for variable, step in shock.zeros:
            if step < count:
                path[:, int(step), variable, j] = 0
    path[:, :, summed] = path[:, :, summed].cumsum(axis=1)
    return path
