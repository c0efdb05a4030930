"""The scores of forecasts from expanding windows, beside those of an AR(1)."""

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsur._words import counted
from jaxsur.errors import SamplingError, SpecificationError
from jaxsur.results.export import html, text
from jaxsur.results.plots import paths
from jaxsur.results.plots.canvas import Names, Sheet
from jaxsur.results.prediction.benchmark import first_order
from jaxsur.results.prediction.normal_paths import NormalPaths
from jaxsur.runtime import weights
from jaxsur.runtime.health import weight_problem
from jaxsur.spec.arguments import whole
from jaxsur.spec.design import Design

if TYPE_CHECKING:
    from matplotlib.figure import Figure

JOINT = "(joint)"
_COLUMNS = ["log_score", "mcse", "ar1_log_score", "observed", "mean", "ar1_mean"]


class Window(NamedTuple):
    """What is kept of one window's fit."""

    origin: int  # the number of rows fitted
    steps: np.ndarray
    scores: np.ndarray  # (steps, m + 1, `_COLUMNS`), with the joint ones last
    warnings: tuple[str, ...]


def scored(fit: Any, design: Design, steps: np.ndarray) -> Window:
    """Score a fit to the first rows of a design on the rows that lie `steps` ahead."""
    origin, m = fit._design.y.shape
    steps = steps[steps <= len(design.y) - origin]
    later, at = slice(origin, origin + steps[-1]), steps - 1
    y, chosen = design.y[later], fit._supported
    log_weights = fit._sample.log_weights[chosen.positions]

    def by_draw(each: NormalPaths) -> np.ndarray:
        rows = each.marginals()
        rows = rows._replace(
            mean=rows.mean[:, at], scale=rows.scale[:, at], weights=np.ones(len(at))
        )
        variances = np.einsum("dhii->dhi", rows.scale)
        own = -0.5 * ((y[at] - rows.mean) ** 2 / variances + np.log(2 * np.pi * variances))
        return np.concatenate([own, rows.log_density(y[at])[..., None], rows.mean], axis=2)

    try:
        with np.errstate(over="raise", invalid="raise"):
            found = fit._over_paths(by_draw, chosen, design.xs[0][later], m)
    except (FloatingPointError, np.linalg.LinAlgError):
        raise SamplingError(
            f"Some draws of the window that ends in {design.index[origin - 1]} explode within "
            f"{counted(steps[-1], 'step')}. Use a later start, fewer steps or a tighter prior."
        ) from None
    scores, unreliable = np.full((len(steps), m + 1, len(_COLUMNS)), np.nan), []
    for h, j in np.ndindex(len(steps), m + 1):
        value, terms = weights.log_average(found[:, h, j], log_weights)
        scores[h, j, :2] = value, fit._layout.error(terms)
        if weight_problem(log_weights + found[:, h, j]):
            unreliable.append(str(design.index[origin + at[h]]))
    densities, means = first_order(design.xs[0][:origin, 1 : 1 + m], design.y[:origin], y)
    scores[:, :m, 2], scores[:, m, 2] = densities[at], densities[at].sum(axis=1)
    expected = np.tensordot(weights.normalised(log_weights), found[..., m + 1 :], 1)
    scores[:, :m, 3:] = np.stack([y[at], expected, means[at]], axis=-1)
    notes = list(fit.warnings)
    if unreliable:
        notes.append(
            f"A few draws carry the density of {', '.join(dict.fromkeys(unreliable))}, so some "
            "scores are probably too low and their Monte Carlo errors too small. Ask for more "
            "draws."
        )
    if np.any(fit._power_limit(steps[-1]).orders <= 1):
        notes.append(
            f"On so few rows the forecast {counted(steps[-1], 'step')} ahead need have no mean, so "
            "its RMSE is unreliable. Use a later start."
        )
    return Window(origin, steps, scores, tuple(notes))


def _standard_error(differences: np.ndarray, step: int) -> float:
    """Newey and West's, for a mean. Forecasts h steps ahead overlap in h - 1 periods.

    Bartlett's weights discount those autocovariances, so they run on to twice as far, and further.
    """
    n, centred = len(differences), differences - differences.mean()
    width = 2 * (step - 1) + math.ceil(n ** (1 / 3))
    if n < 2 * width:
        return math.nan
    sums = np.convolve(centred, np.ones(width))
    return math.sqrt(sums @ sums / (width * n * (n - 1)))


class ForecastEvaluation:
    """What `BVAR.evaluate_forecasts` returns. A higher log score is better.

    `scores` has a row for each step, period and variable. `warnings` lists those of each window
    that has any, by the window's last period. The variable "(joint)" stands for all together.

    >>> var = jaxsur.BVAR(["consump", "price"], data, lags=1, prior=jaxsur.priors.Jeffreys())
    >>> var.evaluate_forecasts(start=18, seed=0).summary().index.tolist()
    [(1, 'consump'), (1, 'price'), (1, '(joint)')]
    """

    def __init__(self, design: Design, windows: Sequence[Window], seed: int) -> None:
        self.seed, self._labels, self._count = seed, [*design.labels, JOINT], len(windows)
        self.warnings: Mapping[Hashable, tuple[str, ...]] = {
            design.index[each.origin - 1]: each.warnings for each in windows if each.warnings
        }
        steps = np.concatenate([each.steps for each in windows])
        ends = np.concatenate([np.full(len(each.steps), each.origin - 1) for each in windows])
        order, width = np.argsort(steps, stable=True), len(self._labels)
        steps, ends = steps[order].repeat(width), ends[order].repeat(width)
        periods = design.index.to_flat_index()
        index = pd.MultiIndex.from_arrays(
            [steps, periods[ends + steps], self._labels * len(order)],
            names=["step", "period", "variable"],
        )
        values = np.concatenate([each.scores for each in windows])[order]
        self.scores = pd.DataFrame(values.reshape(len(index), -1), index, _COLUMNS)
        self.scores.insert(0, "origin", periods[ends])

    def summary(self) -> pd.DataFrame:
        """By step and variable: the mean log scores, their difference and its se, and the RMSEs.

        The se allows for the overlap of forecasts, and is NaN if the windows are too few for that.
        """
        rows = {}
        groups: Any = self.scores.groupby(["step", "variable"], sort=False)
        for (step, variable), own in groups:
            differences = (own["log_score"] - own["ar1_log_score"]).to_numpy()
            rmse, benchmark = (
                math.sqrt(((own["observed"] - own[name]) ** 2).mean())
                for name in ("mean", "ar1_mean")
            )
            rows[step, variable] = {
                "windows": len(own),
                "log_score": own["log_score"].mean(),
                "ar1_log_score": own["ar1_log_score"].mean(),
                "difference": differences.mean(),
                "se": _standard_error(differences, step),
                "rmse": rmse,
                "rmse_ratio": rmse / benchmark,
            }
        return pd.DataFrame.from_dict(rows, "index").rename_axis(["step", "variable"])

    def plot(self, variables: Names = None, *, step: int | None = None) -> "Figure":
        """The running sums of the log scores less the AR(1)'s, at `step` or else the first."""
        steps = self.scores.index.unique("step").tolist()
        step = steps[0] if step is None else whole("step", step, 1)
        if step not in steps:
            raise SpecificationError(f"Step {step} was not evaluated. Choose from {steps}.")
        own = self.scores[self.scores.index.get_level_values("step") == step]
        width = len(self._labels)
        differences = pd.DataFrame(
            (own["log_score"] - own["ar1_log_score"]).to_numpy().reshape(-1, width),
            own.index.get_level_values("period")[::width],
            self._labels,
        )
        sheet, shown = Sheet(), [JOINT, *self._labels[:-1]]
        paths.cumulative_scores(sheet, differences[shown], variables, step)
        return sheet.finish(self)  # type: ignore[arg-type]  # it reads only the warnings

    @property
    def _caution(self) -> list[str]:
        return [
            f"{len(self.warnings):,} of {counted(self._count, 'window')} gave warnings, which the "
            f"result's `warnings` lists. For the one that ends in {end}: {notes[0]}"
            for end, notes in list(self.warnings.items())[:1]
        ]

    def _shown(self) -> tuple[str, pd.DataFrame, list[str]]:
        origins, table = self.scores["origin"], self.summary()
        title = (
            f"{counted(self._count, 'expanding window')}, the first ending in {origins.iloc[0]}; "
            f"seed {self.seed}"
        )
        notes = ["A positive difference, or an RMSE ratio below 1, beats an AR(1) of each series."]
        if table["se"].isna().any():
            notes.append("Where se is blank the windows are too few for it. Use an earlier start.")
        cells = table.astype(object).mask(table.isna(), None)
        return title, cells, notes

    def __str__(self) -> str:
        title, table, notes = self._shown()
        lines = [f"Forecasts from {title}", text.aligned(text.grid(table)), *notes]
        return "\n".join(lines + [f"Warning: {each}" for each in self._caution])

    def __repr__(self) -> str:
        return (
            f"<ForecastEvaluation: {counted(self._count, 'window')}, {len(self.warnings):,} with "
            "warnings>"
        )

    def _repr_html_(self) -> str:
        title, table, notes = self._shown()
        return html.for_notebook([("Forecasts", title)], table, self._caution, notes)
