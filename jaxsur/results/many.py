"""The fits of many models."""

import operator
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from numbers import Integral
from typing import Any, overload

import numpy as np
import pandas as pd

from jaxsur._words import counted, plural
from jaxsur.errors import _suggest
from jaxsur.results.export import html
from jaxsur.results.fit import Fit
from jaxsur.results.summaries.parameters import Parameters, UnknownNameError
from jaxsur.results.summaries.stacked import Summarised, summarise
from jaxsur.results.summaries.statistics import LEVELS, check_levels
from jaxsur.runtime.sample import Sample


class Outcome:
    """What became of one model: a fit or an error, and the warnings, which are its `notes`."""

    def __init__(self, name: Hashable, seed: int) -> None:
        self.name, self.seed = name, seed
        self.model: Any = None
        self.method: str | None = None
        self.error: Exception | None = None
        self.notes: tuple[str, ...] = ()
        self._fit: Fit | None = None
        self._promised: tuple[Sample, Callable[[], Fit]] | None = None

    @property
    def pending(self) -> bool:
        return self.method is None and self.error is None

    def note(self, messages: Iterable[str]) -> None:
        self.notes = tuple(dict.fromkeys((*self.notes, *messages)))

    def keep(self, fit: Fit) -> None:
        self._fit, self.method = fit, fit.method
        self.note(fit.warnings)

    def promise(self, sample: Sample, method: str, finish: Callable[[], Fit]) -> None:
        """Put off building a fit that has no warnings: that costs as much as its draws did."""
        self._promised, self.method = (sample, finish), method

    @property
    def fit(self) -> Fit | None:
        if self._fit is None and self._promised is not None:
            self._fit = self._promised[1]()
        return self._fit

    def rows(self) -> Summarised:
        def own(levels: tuple[float, ...]) -> pd.DataFrame:
            assert self.fit is not None
            return self.fit.summary(levels)

        if self._promised is not None:
            sample, blocks = self._promised[0], self.model._blocks()
            return Summarised(Parameters(blocks, sample.values), sample, own)
        assert self._fit is not None
        fit, plain = self._fit, not self._fit._orders
        return Summarised(
            Parameters(fit._blocks, fit._sample.values), fit._sample if plain else None, own
        )


class _ByName(Mapping[Hashable, Fit | None]):
    def __init__(self, outcomes: Sequence[Outcome]) -> None:
        self._outcomes = {outcome.name: outcome for outcome in outcomes}

    def __getitem__(self, name: Hashable) -> Fit | None:
        if name not in self._outcomes:
            hint = _suggest(name, self._outcomes)
            raise UnknownNameError(f"No model is named {name!r}. {hint}")
        return self._outcomes[name].fit

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._outcomes)

    def __len__(self) -> int:
        return len(self._outcomes)


class Fits(Sequence[Fit | None]):
    """What `fit_many` returns: each model's fit, in order, or None where that failed.

    An integer index is a position, and any other is a name. `by_name` takes names alone, which
    suits names that are integers. `seed` is the one that was given, or drawn.

    >>> fits = jaxsur.fit_many({"market": model}, seed=0)
    >>> fits.names, fits.errors
    (('market',), {})
    >>> fits.summary().index[1]
    ('market', 'demand[income]')
    """

    def __init__(self, outcomes: Sequence[Outcome], seed: int | tuple[int, ...]) -> None:
        self._outcomes, self.seed = tuple(outcomes), seed
        self._summaries: dict[tuple[float, ...], tuple[pd.DataFrame, np.ndarray]] = {}

    @property
    def names(self) -> tuple[Hashable, ...]:
        """The keys of the mapping of models, or else their positions."""
        return tuple(outcome.name for outcome in self._outcomes)

    @cached_property
    def by_name(self) -> Mapping[Hashable, Fit | None]:
        return _ByName(self._outcomes)

    @property
    def errors(self) -> dict[Hashable, Exception]:
        """By name, why each model that has no fit failed."""
        return {each.name: each.error for each in self._outcomes if each.error is not None}

    def __len__(self) -> int:
        return len(self._outcomes)

    def __iter__(self) -> Iterator[Fit | None]:
        return (outcome.fit for outcome in self._outcomes)

    @overload
    def __getitem__(self, key: int) -> Fit | None: ...
    @overload
    def __getitem__(self, key: slice) -> "Fits": ...  # type: ignore[overload-overlap]
    @overload
    def __getitem__(self, key: Hashable) -> Fit | None: ...
    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, slice):
            return Fits(self._outcomes[key], tuple(each.seed for each in self._outcomes[key]))
        if not isinstance(key, Integral):
            return self.by_name[key]
        if not -len(self) <= operator.index(key) < len(self):
            raise IndexError(
                f"There {plural(len(self), 'is', 'are')} {counted(len(self), 'fit')}, so none is "
                f"at position {key}. For a name that is an integer, use by_name[...]."
            )
        return self._outcomes[operator.index(key)].fit

    def summary(self, levels: Iterable[float] = LEVELS) -> pd.DataFrame:
        """Every fit's summary, by model and parameter. Models that failed have no rows.

        If only some fits are chains, the others' `r_hat` is NaN.
        """
        return self._summary(check_levels(levels))[0].copy()

    def status(self) -> pd.DataFrame:
        """By model: the method, smallest ESS, warnings, error and seed. Absent texts are empty."""
        table, owners = next(iter(self._summaries.values()), None) or self._summary(())
        ess = np.full(len(self), np.nan)
        np.fmin.at(ess, owners, table["ess"].to_numpy())
        columns = {
            "method": [each.method or "" for each in self._outcomes],
            "ess": ess,
            "warnings": [" ".join(each.notes) for each in self._outcomes],
            "error": ["" if each.error is None else str(each.error) for each in self._outcomes],
            "seed": [each.seed for each in self._outcomes],
        }
        return pd.DataFrame(columns, self._index)

    @property
    def _index(self) -> pd.Index:
        return pd.Index(list(self.names), name="model", tupleize_cols=False)

    def _summary(self, levels: tuple[float, ...]) -> tuple[pd.DataFrame, np.ndarray]:
        """The table, and the position of each row's model."""
        if levels not in self._summaries:
            fitted = [i for i, each in enumerate(self._outcomes) if each.error is None]
            rows = [self._outcomes[i].rows() for i in fitted]
            owners = np.repeat(np.array(fitted, int), [len(each.parameters) for each in rows])
            names = [name for each in rows for name in each.parameters]
            index = pd.MultiIndex.from_arrays(
                [self._index[owners], names], names=["model", "parameter"]
            )
            self._summaries[levels] = pd.DataFrame(summarise(rows, levels), index), owners
        return self._summaries[levels]

    def _repr_html_(self) -> str:
        """The status of the first models, those that failed or warned ahead of the others."""
        ranked = sorted(self._outcomes, key=lambda each: (each.error is None, not each.notes))
        shown, notes = ranked[: html.NOTEBOOK_ROWS], []
        troubled = sum(each.error is not None or bool(each.notes) for each in ranked)
        models, are = counted(len(self), "model"), plural(troubled, "is", "are")
        warned = [f"{troubled:,} of {models} failed or warned, and {are} listed first."]
        if len(shown) < len(self):
            notes.append(f"The first {len(shown)} of {len(self):,} models. status() has them all.")
        table = Fits(shown, self.seed).status() if shown else None
        facts = [("Fits", repr(self).removeprefix("<Fits: ").removesuffix(">"))]
        return html.for_notebook(facts, table, warned if troubled else (), notes)

    def __repr__(self) -> str:
        methods = Counter(each.method for each in self._outcomes if each.error is None)
        parts = [f"{count:,} by {method}" for method, count in methods.items()]
        if warned := sum(bool(each.notes) for each in self._outcomes if each.error is None):
            parts.append(f"{warned:,} with warnings")
        if failed := len(self.errors):
            parts.append(f"{failed:,} failed")
        if isinstance(self.seed, int):
            parts.append(f"seed {self.seed}")
        return f"<Fits: {'; '.join([counted(len(self), 'model'), *parts])}>"
