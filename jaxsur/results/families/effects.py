"""Effects of causes, and the reduced form, multipliers and stability of a system."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsur._words import counted
from jaxsur.errors import JaxsurWarning, SamplingError, SamplingWarning, SpecificationError, _warn
from jaxsur.results.draws import Draws, read_only
from jaxsur.results.export import text
from jaxsur.results.plots import effects as effect_plots
from jaxsur.results.plots.canvas import Names, Sheet
from jaxsur.results.summaries import statistics
from jaxsur.results.summaries.curves import envelope
from jaxsur.results.summaries.statements import Probability
from jaxsur.results.summaries.statistics import LEVELS, Layout
from jaxsur.results.summaries.tails import Limit, lowest
from jaxsur.runtime import convergence, weights
from jaxsur.runtime.health import weight_problem
from jaxsur.runtime.memory import require_memory
from jaxsur.runtime.threads import serial_blas
from jaxsur.spec import lags
from jaxsur.spec.arguments import choice, flag, real, whole
from jaxsur.spec.structure import Structure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_RESAMPLING_STREAM = 43  # apart from whatever else the seed drives
_CHUNK = 2**19  # numbers worked on at once
_FEEDBACK = "With feedback these are ratios, whose denominator det Γ can come near zero."
_POWERS = (
    "The reduced form's coefficients have tails like a t's, too heavy for their powers or for so "
    "few rows."
)
_UNIT_ROOT = "Long-run multipliers grow without bound as a root nears one."


class Effects:
    """Draws of the effects of predetermined variables or shocks (causes) on endogenous ones.

    `axes` labels the axes of the draws after the first. For shocks that signs identify, `accepted`
    is the share of rotations that obey them.
    """

    accepted: float | None = None
    _title, _causes_shown = "Effects", 4
    _cautions: tuple[str, ...] = ()

    def __init__(
        self,
        fit: Draws,
        values: np.ndarray,
        axes: Mapping[str, Sequence[Any]],
        orders: Any,
        reason: str,
        kept: np.ndarray | None = None,
        notes: Sequence[str] = (),
        log_factors: np.ndarray | None = None,  # on the weights of the `kept` draws
    ) -> None:
        self._log_factors = log_factors
        self.axes, self.notes = dict(axes), tuple(notes)
        self._fit, self._values, self._kept, self._reason = fit, values, kept, reason
        self._orders = np.broadcast_to(orders, values.shape[1:]).ravel()

    @property
    def weighted_draws(self) -> np.ndarray:
        """One for each of the fit's draws that has weight (and is stable, for the long run)."""
        return read_only(self._values)

    @cached_property
    def log_weights(self) -> np.ndarray:
        """Those of `weighted_draws`."""
        logs = self._fit._with_weight(self._fit.log_weights)
        logs = logs if self._kept is None else logs[self._kept]
        return read_only(logs if self._log_factors is None else logs + self._log_factors)

    @cached_property
    def draws(self) -> np.ndarray:
        """Equally weighted draws, read-only. They match `fit.draws`, if all keep their weights."""
        fit = self._fit
        if self._log_factors is not None:
            rng = np.random.default_rng([_RESAMPLING_STREAM, int(fit.seed)])
            positions = weights.resample(self.log_weights, rng, len(self._values))
            return read_only(self._values[positions])
        positions, supported = fit._positions, fit._weighting[0]
        for mask in (supported, self._kept):
            if mask is not None:
                positions = (mask.cumsum() - 1)[positions[mask[positions]]]
        return read_only(self._values[positions])

    def summary(self, levels: Iterable[float] = LEVELS, *, moments: bool = False) -> pd.DataFrame:
        """The columns of `fit.summary()`; a mean or sd that need not exist is NaN, with a warning.

        `moments=True` fills those in from the draws, for priors that rule the cause out.
        """
        table = self._table(statistics.check_levels(levels), moments)
        if message := self._moment_warning(table):
            _warn(message, SamplingWarning)
        return table

    def bands(self, level: float = 0.9, simultaneous: bool = False) -> pd.DataFrame:
        """The lower limit, median and upper limit of intervals that have the probability `level`.

        With `simultaneous`, each pair of cause and effect has its whole path inside them with that
        probability: the sup-t band of Montiel Olea and Plagborg-Møller (2019).
        """
        if not 0 < real("level", level) < 1:
            raise SpecificationError(f"level must be a probability, such as 0.9, not {level!r}.")
        simultaneous, shares = (
            self._whole_paths(simultaneous),
            weights.positive(self.log_weights)[1],
        )
        limits = np.empty((3, *self._values.shape[1:]))
        for pair in np.ndindex(self._values.shape[-2:]):
            draws = self._values[..., *pair].reshape(len(self._values), -1).T.copy()
            found = weights.quantiles(draws, shares, ((1 - level) / 2, 0.5, (1 + level) / 2))
            if simultaneous:
                found[::2] = envelope(draws, shares, level)
            limits[..., *pair] = found.reshape(limits.shape[:-2])
        return pd.DataFrame(limits.reshape(3, -1).T, self._index, ["lower", "median", "upper"])

    def plot(
        self, *, causes: Names = None, effects: Names = None, simultaneous: bool = False
    ) -> "Figure":
        """Medians with 50% and 95% `bands`, a column for each cause and a row for each effect."""
        sheet = Sheet()
        effect_plots.draw(
            sheet, self, self._title, causes, effects, self._whole_paths(simultaneous)
        )
        sheet.notes += [f"Warning: {message}" for message in self._cautions]
        return sheet.finish(self._fit)

    def _whole_paths(self, simultaneous: Any) -> bool:
        if flag("simultaneous", simultaneous) and len(self.axes) == 2:
            raise SpecificationError("These effects have no steps, so leave out simultaneous.")
        return bool(simultaneous)

    @property
    def _index(self) -> pd.MultiIndex:
        return pd.MultiIndex.from_product(list(self.axes.values()), names=list(self.axes))

    def _table(self, levels: tuple[float, ...], moments: bool) -> pd.DataFrame:
        chains, kept = self._fit._sample.chains, self._kept
        whole_chains = (kept is None or kept.all()) and self._log_factors is None
        shares, scrambles = weights.positive(self.log_weights)[1], self._fit._layout.scrambles
        scrambles = scrambles and scrambles.among(kept)
        layout = Layout(shares, chains if whole_chains else None, scrambles)
        columns = self._values.reshape(len(self._values), -1).T
        orders = np.full(len(columns), np.inf) if moments else self._orders
        table = statistics.describe(columns, layout, levels, orders)
        if chains is not None and kept is not None and not whole_chains:
            terms, efficiencies = np.zeros(len(kept)), []
            for column, order in zip(columns, orders, strict=True):
                values = column if order > 2 else statistics.scores(column, None)
                terms[kept] = values - np.average(values, weights=shares)
                terms[kept] *= 1 if shares is None else shares
                efficiencies.append(min(convergence.efficiency(terms, chains), 1))
            table["ess"] *= efficiencies
            table["mcse"] /= np.sqrt(efficiencies)
        return table.set_axis(self._index)

    def _moment_warning(self, table: pd.DataFrame) -> str:
        if not table["sd"].isna().any() or not self._reason:
            return ""
        return (
            f"{self._reason} Means and sds that need not exist are NaN: use the quantiles or, if "
            "the prior rules that out, summary(moments=True)."
        )

    def __repr__(self) -> str:
        sizes = ", ".join(f"{name}: {len(labels)}" for name, labels in self.axes.items())
        return f"<Effects: {counted(len(self._values), 'draw')}; {sizes}>"

    def __str__(self) -> str:
        table = self._table(LEVELS, False)
        names = [
            f"{cause} -> {effect}" + "".join(f", step {s}" for s in step)
            for *step, cause, effect in table.index
        ]
        warnings = filter(None, (*self._fit.warnings, self._moment_warning(table)))
        parts = [text.table(table.set_axis(names)), *self.notes]
        return "\n\n".join([*parts, *(f"Warning: {message}" for message in warnings)])


class Stability(NamedTuple):
    """The `probability` that all roots lie inside the unit circle, and the dominant `root`."""

    probability: Probability
    root: pd.DataFrame  # summaries of its modulus and of whether it oscillates
    draws: np.ndarray  # of the dominant root, complex, matching `fit.draws`

    def __repr__(self) -> str:
        return f"Probability of stability: {self.probability!r}\n\n{text.table(self.root)}"


class Multipliers(Draws):
    """What follows from the reduced form Y = XΠ + V, draw by draw."""

    _model: Any

    @property
    def _structure(self) -> Structure:
        structure: Structure = self._model._structure
        return structure

    def _pole(self, powers: Any = 1) -> Limit:
        """The orders below which products of so many elements of Π have moments.

        1 / det Γ has them below n + 1, since the likelihood has the factor |det Γ|ⁿ. Weak
        instruments leave Π alone: a slope grows only as the instruments' coefficients vanish.
        """
        feedback = self._model._identification.feedback.any()
        pole = Limit((self._rows_seen + 1 if feedback else np.inf) / powers, _FEEDBACK)
        return lowest(pole, self._power_limit(powers))

    def _power_limit(self, powers: Any) -> Limit:
        order = self._tails.orders(int(np.max(powers)))[0].min(initial=np.inf)
        return Limit(order / powers, _POWERS)

    @property
    def _rows_seen(self) -> int:
        return self._design.free_rows

    def reduced_form(self) -> Effects:
        """Π in Y = XΠ + V: every predetermined variable's effect on every endogenous one."""
        structure = self._structure
        axes = {"cause": structure.predetermined, "effect": structure.endogenous}
        return Effects(self, self._of_reduced_form(lambda pi: pi), axes, *self._pole())

    def multipliers(
        self, kind: str = "impact", *, steps: int | None = None, cumulative: bool = False
    ) -> Effects:
        """The effects of the exogenous variables: "impact", "interim" or "long-run".

        Interim multipliers follow a unit change in one period through steps 0 to `steps` (10), or
        with `cumulative` a lasting change. Long-run ones are their limit, given stability.
        """
        kind = choice("kind", kind, ("impact", "interim", "long-run"))
        if kind != "interim" and (steps is not None or cumulative):
            raise SpecificationError("steps and cumulative belong to kind='interim'. Pass that.")
        names, effects = self._structure.predetermined, self._structure.endogenous
        x_lags = {name: lag for name in names if (lag := lags.lag_of(name)) and lag[0] in names}
        causes = [name for name in names if name not in (*self._structure.lags, *x_lags)]
        axes: dict[str, Sequence[Any]] = {"cause": tuple(causes), "effect": effects}
        rows = [names.index(name) for name in causes]
        if kind == "impact":
            impact = self._of_reduced_form(lambda pi: pi[:, rows])
            return Effects(self, impact, axes, *self._pole())

        x_lags = {name: lag for name, lag in x_lags.items() if lag[0] in causes}
        own = self._lags(required=not x_lags)
        delayed = [(names.index(k), causes.index(v), back) for k, (v, back) in x_lags.items()]
        if kind == "interim":
            count = 1 + (10 if steps is None else whole("steps", steps, 0))

            def interim(pi: np.ndarray) -> np.ndarray:
                path = np.zeros((len(pi), count, len(rows), len(effects)))
                path[:, 0] = pi[:, rows]
                for row, cause, back in delayed:
                    path[:, back : back + 1, cause] += pi[:, None, row]
                for step in range(1, count):
                    for row, variable, back in own:
                        if back <= step:
                            path[:, step] += path[:, step - back, :, variable, None] * pi[:, [row]]
                return path.cumsum(axis=1) if cumulative else path

            powers = np.arange(1, count + 1)[:, None, None] if own else 1
            paths = self._of_reduced_form(interim, count)
            axes = {"step": range(count), **axes}
            return Effects(self, paths, axes, *self._pole(powers))

        def long_run(pi: np.ndarray) -> np.ndarray:
            """B(1) (I - A(1))⁻¹, where y_t = y_t A(L) + x_t B(L) + v_t."""
            total, polynomial = pi[:, rows], np.tile(np.eye(len(effects)), (len(pi), 1, 1))
            for row, cause, _ in delayed:
                total[:, cause] += pi[:, row]
            for row, variable, _ in own:
                polynomial[:, variable] -= pi[:, row]
            return np.linalg.solve(polynomial.mT, total.mT).mT

        if not own:
            return Effects(self, self._of_reduced_form(long_run), axes, *self._pole())
        stable = np.abs(self._roots) < 1
        if not stable.any():
            raise SamplingError(
                "No draw is stable, so there are no long-run multipliers. Use kind='interim'."
            )
        note = f"Given stability, whose probability is {self._chance(stable)!r}."
        values = self._of_reduced_form(long_run, kept=stable)
        result = Effects(self, values, axes, 1, _UNIT_ROOT, stable, [note])
        if not stable.all() and (stable.sum() < 100 or weight_problem(result.log_weights)):
            _warn(f"{note} Too few draws are stable to rely on. Ask for more.", SamplingWarning)
        return result

    def stability(self, levels: Iterable[float] = LEVELS) -> Stability:
        """How probable it is that shocks die out, and the root that dies out last."""
        roots, supported = self._roots, self._weighting[0]
        values = np.array([np.abs(roots), (roots.imag != 0) | (roots.real < 0)])
        orders = np.array([self._pole().orders, np.inf])
        table = statistics.describe(values, self._layout, statistics.check_levels(levels), orders)
        positions = self._positions
        draws = roots[positions if supported is None else (supported.cumsum() - 1)[positions]]
        table = table.set_axis(["modulus", "oscillates"])
        return Stability(self._chance(np.abs(roots) < 1), table, draws)

    def _chance(self, holds: np.ndarray) -> Probability:
        row = statistics.moments(holds[None].astype(float), self._layout)
        return Probability(row["mean"][0], row["mcse"][0])

    def _lags(self, required: bool = True) -> list[tuple[int, int, int]]:
        """Each lag's row of Π, its endogenous variable, and how far back it reads."""
        structure = self._structure
        declared, likely = lags.system_lags(structure), lags.undeclared(structure)
        if required and not declared:
            raise SpecificationError(
                "The system has no lags of endogenous variables, so it has no dynamics. Write "
                "lag(y) in a formula, or declare the columns that hold lags, as in "
                f"SEM(..., lags={likely or {'yLag': 'y'}})."
            )
        self._check_declared()
        return [
            (structure.predetermined.index(name), structure.endogenous.index(variable), back)
            for name, (variable, back) in declared.items()
        ]

    def _check_declared(self) -> None:
        if likely := lags.undeclared(self._structure):
            message = f"Some columns look like lags but are held fixed. Add {likely} to `lags`."
            _warn(message, JaxsurWarning)

    @cached_property
    def _roots(self) -> np.ndarray:
        """The dominant root of each supported draw."""
        return self._of_reduced_form(partial(dominant_root, self._lags()))

    def _of_reduced_form(
        self,
        function: Callable[[np.ndarray], np.ndarray],
        copies: int = 1,
        kept: np.ndarray | None = None,
    ) -> np.ndarray:
        reduced_form = self._structure.reduced_form
        return self._by_draw(lambda values: function(reduced_form(values["beta"])), copies, kept)

    def _by_draw(
        self,
        function: Callable[[Mapping[str, np.ndarray]], np.ndarray],
        copies: int = 1,
        kept: np.ndarray | None = None,
        **more: np.ndarray,
    ) -> np.ndarray:
        """A function of the draws that have weight, which works on `copies` times the size of A.

        `more` are further values, with a row for each draw that is `kept`.
        """
        values, positions = self._sample.values, self._with_weight(np.arange(len(self.log_weights)))
        positions = positions if kept is None else positions[kept]
        step = 1 + _CHUNK // (copies * self._structure.fixed.size)
        with serial_blas():
            for start in range(0, len(positions), step):
                part = slice(start, start + step)
                chunk = {key: value[positions[part]] for key, value in values.items()}
                found = function(chunk | {key: value[part] for key, value in more.items()})
                if start == 0:
                    require_memory(len(positions), found[0].nbytes)
                    result = np.empty((len(positions), *found.shape[1:]), found.dtype)
                result[part] = found
        return result


def dominant_root(own: Sequence[tuple[int, int, int]], pi: np.ndarray) -> np.ndarray:
    """The companion matrix's eigenvalue of largest modulus, for each Π and the lags in it."""
    states = sorted({(v, k) for _, v, back in own for k in range(1, back + 1)})
    newest = [i for i, (_, back) in enumerate(states) if back == 1]
    companion = np.zeros((len(pi), len(states), len(states)))
    for i, (_, back) in enumerate(states):
        if back > 1:
            companion[:, i - 1, i] = 1
    for row, variable, back in own:
        effects = pi[:, row, [states[i][0] for i in newest]]
        companion[:, states.index((variable, back)), newest] += effects
    roots = np.linalg.eigvals(companion).astype(complex)
    return np.take_along_axis(roots, np.abs(roots).argmax(axis=1)[:, None], 1)[:, 0]
