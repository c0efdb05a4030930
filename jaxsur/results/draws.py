"""Draws of a model's parameters, and their summaries."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from jaxsur._version import __version__
from jaxsur._words import counted
from jaxsur.errors import SamplingError, SamplingWarning, SpecificationError, _warn
from jaxsur.priors._tails import PriorTails, prior_tails
from jaxsur.results import checks, heteroskedasticity, within_levels
from jaxsur.results.checks import Check
from jaxsur.results.export import digest, html, text
from jaxsur.results.source import Source
from jaxsur.results.summaries import arviz_adapter, statistics
from jaxsur.results.summaries.derived import named_draws
from jaxsur.results.summaries.parameters import Block, Parameters, element_name, system_blocks
from jaxsur.results.summaries.statistics import LEVELS, Layout, tabulate
from jaxsur.results.summaries.tails import Tails, TailsOfPrior, lacking
from jaxsur.runtime import weights
from jaxsur.runtime.health import weight_problem
from jaxsur.runtime.precision import STATISTIC
from jaxsur.runtime.sample import Sample
from jaxsur.spec.design import Design

_RESAMPLING_STREAM = 1  # apart from whatever else the seed drives


class Draws:
    """Draws of a model's parameters, and their summaries.

    `method` and `seed` reproduce the draws, and `warnings` lists the checks that they fail.
    Summaries are computed when first asked for.
    """

    _cautions: Sequence[Check] | None = None  # from the model and the sampler; None if loaded
    _follows_data = True  # false for draws from the prior
    _assumes_error_model = True  # false for the bootstrap
    _has_prior = True  # false for the bootstrap, which has none on the coefficients

    def __init__(
        self,
        design: Design,
        sample: Sample,
        *,
        method: str,
        reason: str,
        seed: int,
        prior: str,
        cautions: Iterable[str | Check] = (),
        blocks: Sequence[Block] | None = None,
        model: Any = None,
        quiet: bool = False,
    ) -> None:
        self.method = method
        self.seed = seed
        self._model: Source = model
        self._design, self._sample, self._reason, self._prior = design, sample, reason, prior
        self._blocks = system_blocks(design) if blocks is None else tuple(blocks)
        self._quantiles: dict[tuple[float, ...], pd.DataFrame] = {}
        self._cautions = [Check("Warning", c) if isinstance(c, str) else c for c in cautions]
        if sample.more is not None:  # which holds programs and arrays on devices
            self._sample = replace(sample, more=None, tallied=None)
        if sample.chains is None and sample.health.ess == 0:
            raise SamplingError(weight_problem(sample.log_weights, sample.health))
        self._health = None if sample.chains else (sample.totals or sample).health
        self._check_finite(sample)
        if not quiet:
            self._announce()

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        """What each failed check found. A loaded fit has the warnings that it was saved with."""
        return tuple(dict.fromkeys(check.finding for check in self._checked if check.warns))

    @property
    def _input_cautions(self) -> tuple[str, ...]:
        return self._design.cautions if self._design else ()

    def _checks(self) -> Iterator[Check]:
        """The warnings and notes of a new fit. A family adds its own to `super()._checks()`."""
        yield from (Check("Input", text) for text in self._input_cautions)
        yield from checks.of_draws(self)
        if problem := self._tail_problem():
            yield Check("Moments", problem, warns=self._follows_data)
        yield from self._cautions or ()
        if self._model is not None:
            yield from checks.unit_root(self._model, self.method)

    @cached_property
    def _checked(self) -> tuple[Check, ...]:
        # A loaded fit may lack part of its model, so only its draws are checked again.
        return tuple(checks.of_draws(self) if self._cautions is None else self._checks())

    def _announce(self) -> None:
        for message in self.warnings:
            # Those of the input were issued when the model was built, unless it was loaded.
            if self._cautions is None or message not in self._input_cautions:
                _warn(message, SamplingWarning)

    def _check_finite(self, sample: Sample) -> None:
        for key, value in sample.values.items():
            # A finite sum clears the whole array in one pass, with no temporary.
            if value.dtype.kind != "f" or np.isfinite(np.einsum(value, range(value.ndim), [])):
                continue
            weighted = sample.log_weights > -np.inf
            for index in np.ndindex(value.shape[1:]):
                if bad := np.count_nonzero(weighted & ~np.isfinite(value[:, *index])):
                    raise SamplingError(
                        f"{element_name(self._blocks, key, index)} is NaN or infinite in {bad:,} "
                        f"of {len(value):,} draws. Rescale data of extreme size, or use a proper "
                        "prior such as priors.Adaptive()."
                    )

    @property
    def coefficient_names(self) -> tuple[str, ...]:
        """The names of the columns of `draws["beta"]`."""
        return self._design.coefficient_names

    @property
    def draws(self) -> dict[str, np.ndarray]:
        """Equally weighted draws, read-only: "beta" (draws, K) and "omega" (draws, m, m).

        Weighted draws are resampled, so some appear more than once.
        """
        return {key: read_only(value) for key, value in self._resampled.items()}

    @property
    def weighted_draws(self) -> dict[str, np.ndarray]:
        """The sampler's own draws, read-only. They follow the posterior only with `log_weights`."""
        return {key: read_only(value) for key, value in self._sample.values.items()}

    @property
    def log_weights(self) -> np.ndarray:
        """The log weights of `weighted_draws`, of which the largest is zero; zeros for chains."""
        return read_only(self._sample.log_weights - self._sample.log_weights.max())

    def summary(
        self, levels: Iterable[float] = LEVELS, mode: bool = False, *, errors: bool = False
    ) -> pd.DataFrame:
        """Mean, sd, Monte Carlo error, quantiles at `levels`, ESS and, for chains, R-hat.

        `mode=True` adds a kernel estimate of each marginal mode, and `errors=True` the Monte Carlo
        errors of the sd and the quantiles. After `fit(keep=...)`, those and R-hat come from the
        kept draws, and the rest from all.
        """
        levels = statistics.check_levels(levels)
        if levels not in self._quantiles:
            self._quantiles[levels] = self._own_quantiles(levels)
        modes = [self._modes] if mode else []
        table = statistics.summary_table(self._moments, self._quantiles[levels], *modes)
        return self._with_errors(table, self._parameters, levels) if errors else table

    def derive(
        self,
        fn: Callable[[Mapping[str, np.ndarray]], Any],
        levels: Iterable[float] = LEVELS,
        mode: bool = False,
        *,
        errors: bool = False,
    ) -> pd.DataFrame:
        """The summary of a function of the parameters, such as `lambda p: p["a[x]"] > 0`.

        `fn` maps names to vectors of draws, and must treat each draw by itself: the weights are
        applied afterwards. It returns an array (draws,) or (draws, k), or a dict of them.
        """
        levels = statistics.check_levels(levels)
        if not callable(fn):
            raise SpecificationError(
                f"derive takes a function, such as `lambda p: 2 * p[name]`, not {fn!r}."
            )
        values = self._derived(fn)
        table = statistics.summary_table(
            tabulate(statistics.moments, values, self._layout),
            self._quantile_table(values, levels),
            *([tabulate(statistics.modes, values, self._layout)] if mode else []),
        )
        return self._with_errors(table, values, levels) if errors else table

    def _with_errors(
        self, table: pd.DataFrame, values: Mapping[str, np.ndarray], levels: tuple[float, ...]
    ) -> pd.DataFrame:
        found = tabulate(partial(statistics.errors, levels=levels), values, self._layout)
        return table.join(found.assign(sd_mcse=found["sd_mcse"].mask(table["sd"].isna())))

    def parameter_diagnostics(self) -> pd.DataFrame:
        """By parameter: mcse, ess and inefficiency (draws / ess); r_hat and geweke for chains."""
        table = self._moments.drop(columns=["mean", "sd"])
        table["inefficiency"] = self._made / table["ess"]
        if self._sample.chains is not None:
            table["geweke"] = self._geweke
        return table

    @property
    def diagnostics(self) -> dict[str, float]:
        """The worst of `parameter_diagnostics`, the weights' health and the sampler's counts."""
        table = self.parameter_diagnostics().drop(columns="mcse").abs()
        result = {"ess": table.pop("ess").min(), **table.max()}
        if self._health is not None:
            result |= {"pareto_k": self._health.pareto_k, "weight_cv": self._health.weight_cv}
        return {name: float(value) for name, value in (result | self._sample.statistics).items()}

    def to_arviz(self) -> Any:
        """A copy of `draws` as an `InferenceData` (ArviZ 0.23) or a `DataTree` (ArviZ 1).

        Weighted draws are resampled into one chain, whose ESS ArviZ overstates: trust `summary`.
        """
        chains = self._sample.chains or 1
        length = len(self._sample.log_weights) // chains
        values = {
            key: np.array(value[: chains * length].reshape(chains, length, *value.shape[1:]))
            for key, value in self._resampled.items()
        }
        attributes = {
            "inference_library": "jaxsur",
            "inference_library_version": __version__,
            "method": self.method,
            "seed": str(self.seed),  # netCDF has no integer wide enough for every seed
            "prior": self._prior,
        }
        if not self._equal_weights:
            attributes["resampled"] = (
                "Resampled from weighted draws, so draws repeat and ArviZ overstates their ESS. "
                "Take Monte Carlo errors from fit.summary()."
            )
        if self.warnings:
            attributes["warnings"] = " ".join(self.warnings)
        return arviz_adapter.inference_data(values, self._blocks, attributes)

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__}: {describe_size(self._design)}; {counted(self._made, 'draw')} "
            f"by {self.method}>"
        )

    def __str__(self) -> str:
        table, omissions = self._printed()
        lines = [
            *(f"{name + ':':8} {fact}" for name, fact in self._facts()),
            "",
            text.table(table),
            *omissions,
            *(f"\nWarning: {message}" for message in self.warnings),
            *(f"\nNote: {note}" for note in self._table_notes),
        ]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        table, omissions = self._printed()
        notes = [*filter(None, omissions), *self._table_notes]
        return html.for_notebook(self._facts(), table, self.warnings, notes)

    def _printed(self) -> tuple[pd.DataFrame, list[str]]:
        """The table that is printed, and the lines below it on what it leaves out."""
        table, lines = digest.abridged(self._shared_once(self._table_to_show()), self._blocks)
        return table, ["", *lines] if lines else []

    @property
    def _shared(self) -> Mapping[str, str]:
        """For each coefficient that is one and the same in several equations, their one label."""
        return {}

    def _distinct(self, names: Iterable[str]) -> list[str]:
        """The names, with only the first of those that stand for one shared coefficient."""
        shared, first = self._shared, dict[str, str]()
        for name in names:
            first.setdefault(shared.get(name, name), name)
        return list(first.values())

    def _shared_once(self, table: pd.DataFrame) -> pd.DataFrame:
        if not self._shared:
            return table
        return table.loc[self._distinct(table.index)].rename(index=self._shared)

    def _table_to_show(self, levels: Iterable[float] = LEVELS) -> pd.DataFrame:
        """The summary, with whatever columns a family adds for a reader."""
        return self.summary(levels)

    @property
    def _table_notes(self) -> list[str]:
        """What a reader of the table should know, where that is no cause for a warning."""
        problem = None if self._follows_data else self._tail_problem()
        return [*filter(None, [problem]), *(check.finding for check in self._misfits)]

    @cached_property
    def _misfits(self) -> list[Check]:
        """Where the residuals speak against the model. They take a pass over the rows to find."""
        found = [("Heteroskedasticity", note) for note in [heteroskedasticity.note(self)] if note]
        found += [("Levels", note) for note in within_levels.notes(self)]
        return [Check(name, note, warns=False) for name, note in found]

    def _facts(self) -> list[tuple[str, str]]:
        """The named lines above the table."""
        summary = self.summary()
        draws = f"{self._made:,}"
        quality = f"smallest {summary['ess'].min():,.0f}"
        if chains := self._sample.chains:
            draws += f" in {counted(chains, 'chain')}"
            quality += f"; largest R-hat {summary['r_hat'].max():.3f}"
        else:
            draws += " independent" if self._equal_weights else " independent, weighted"
        if self._sample.totals is not None:
            draws += f"; {len(self._sample.log_weights):,} kept"
        if (error := self._sample.statistics.get(STATISTIC)) is not None:
            draws += f"; float32, with rounding errors of {error:.0e} sd"
        if self._health is not None and np.isfinite(self._health.pareto_k):
            _, k, variation = self._health
            quality += f"; weights' CV {variation:.2f}, Pareto k {k:.2f}"
        if self._sample.scrambles:
            quality += "; Sobol points"
        assumptions = [] if self._model is None else self._model._assumptions()
        return [
            ("Data", describe_size(self._design)),
            ("Prior", self._prior),
            *assumptions,
            ("Method", self.method + (f" ({self._reason})" if self._reason else "")),
            ("Draws", f"{draws}; seed {self.seed}"),
            ("ESS", quality),
        ]

    @property
    def _made(self) -> int:
        """The number of draws that `summary` rests on."""
        totals = self._sample.totals
        return len(self._sample.log_weights) if totals is None else int(totals.draws)

    @cached_property
    def _weighting(self) -> tuple[np.ndarray | None, np.ndarray | None]:
        return weights.positive(self._sample.log_weights)

    def _with_weight(self, draws: np.ndarray) -> np.ndarray:
        """The rows of an array (draws, ...) whose weight is not zero."""
        return draws if (kept := self._weighting[0]) is None else draws[kept]

    def _derived(self, fn: Callable[[Mapping[str, np.ndarray]], Any]) -> dict[str, np.ndarray]:
        return named_draws(fn(self._parameters), len(self._with_weight(self._sample.log_weights)))

    @property
    def _equal_weights(self) -> bool:
        return all(part is None for part in self._weighting)

    @property
    def _layout(self) -> Layout:
        (kept, shares), count = self._weighting, self._sample.scrambles
        scrambles = None if count is None else weights.Scrambles(count, kept)
        return Layout(shares, self._sample.chains, scrambles)

    @cached_property
    def _parameters(self) -> Parameters:
        return Parameters(self._blocks, self._sample.values, self._weighting[0])

    @cached_property
    def _moments(self) -> pd.DataFrame:
        if self._sample.totals is None:
            return self._kept_moments
        table = self._sample.totals.table(list(self._parameters))
        for name, order in self._orders.items():  # the sums knew only the first round's
            table.loc[name, ["sd", "mcse"] if order > 1 else ["mean", "sd", "mcse"]] = np.nan
        return table if self._sample.chains is None else table.join(self._kept_moments["r_hat"])

    @cached_property
    def _kept_moments(self) -> pd.DataFrame:
        return self._moments_of(self._parameters)

    def _moments_of(self, parameters: Parameters) -> pd.DataFrame:
        table = tabulate(statistics.moments, parameters, self._layout)
        for name in self._orders.keys() & table.index:
            draws, orders = parameters[name][None], np.array([self._orders[name]])
            for column, value in statistics.existing_moments(draws, self._layout, orders).items():
                table.loc[name, column] = value[0]
        return table

    @cached_property
    def _orders(self) -> dict[str, float]:
        """For the parameters that lack a mean or an sd, the order below which moments exist."""
        if self._model is None:
            return {}
        orders = self._tails.parameters(self._blocks)[0]
        return {name: order for name, order in orders.items() if np.ptp(self._parameters[name]) > 0}

    def _tail_problem(self) -> str | None:
        """The warning that some of `_orders` leave no mean or sd."""
        if not self._orders:
            return None
        return (
            f"The {'posterior' if self._follows_data else 'prior'} has {lacking(self._orders)}, so "
            f"summaries show NaN: use the quantiles. {self._tails.parameters(self._blocks)[1]}"
        )

    @cached_property
    def _prior_tails(self) -> PriorTails:
        return prior_tails(self._model._prior, self._model)

    @cached_property
    def _tails(self) -> Tails:
        kind, sample = Tails if self._follows_data else TailsOfPrior, self._sample
        shares = weights.normalised(sample.log_weights)
        return kind(self._model, self._design, self._prior_tails, sample.values, shares)

    @property
    def _modelled(self) -> Design:
        """The design whose responses the likelihood is a density of."""
        return self._design

    @cached_property
    def _modes(self) -> pd.DataFrame:
        return tabulate(statistics.modes, self._parameters, self._layout)

    @cached_property
    def _geweke(self) -> pd.Series:
        return tabulate(statistics.geweke, self._parameters, self._layout)["geweke"]

    def _own_quantiles(self, levels: tuple[float, ...]) -> pd.DataFrame:
        if self._sample.totals is None:
            return self._quantile_table(self._parameters, levels)
        columns = [statistics.level_name(level) for level in levels]
        return pd.DataFrame(self._sample.totals.quantiles(levels), self._moments.index, columns)

    def _quantile_table(
        self, values: Mapping[str, np.ndarray], levels: tuple[float, ...]
    ) -> pd.DataFrame:
        return tabulate(partial(statistics.quantiles, levels=levels), values, self._layout)

    @cached_property
    def _resampled(self) -> dict[str, np.ndarray]:
        if self._equal_weights:
            return self._sample.values
        # Indexing, unlike `take`, does not first copy a transposed array.
        return {key: value[self._positions] for key, value in self._sample.values.items()}

    @cached_property
    def _positions(self) -> np.ndarray:
        """Which of `weighted_draws` each of `draws` is."""
        if self._equal_weights:
            return np.arange(len(self._sample.log_weights))
        rng = np.random.default_rng([_RESAMPLING_STREAM, int(self.seed) % 2**128])
        return weights.resample(self._sample.log_weights, rng, len(self._sample.log_weights))


def describe_size(design: Design) -> str:
    rows, equations = design.y.shape
    notes = [f"{design.dropped:,} dropped for missing values"] if design.dropped else []
    if design.observed is not None:
        notes.append(f"{counted(int((~design.observed).sum()), 'cell')} unobserved")
    remark = f" ({'; '.join(notes)})" if notes else ""
    return f"{counted(equations, 'equation')}, {counted(rows, 'row')}{remark}"


def read_only(array: np.ndarray) -> np.ndarray:
    return np.lib.stride_tricks.as_strided(array, writeable=False)
