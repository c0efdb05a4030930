"""The result of selecting variables."""

from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from jaxsur.errors import SpecificationError
from jaxsur.results.checks import Check
from jaxsur.results.families.selection_views import SelectionViews
from jaxsur.results.summaries import statistics
from jaxsur.results.summaries.marginals import Axis, Function
from jaxsur.results.summaries.parameters import Block, system_blocks
from jaxsur.results.summaries.statistics import LEVELS, Columns, Layout, tabulate
from jaxsur.runtime import convergence
from jaxsur.runtime.sample import Sample
from jaxsur.spec.arguments import choice, whole
from jaxsur.spec.design import Design
from jaxsur.spec.hypotheses import Hypothesis

_BATCHES = 10  # in each chain
_FALSE_ALARM = 1e-3  # over all terms
_TOLERATED_GAP = 0.1
_PRINTED_IN_FULL = 40
_PRINTED_FROM = 0.05


class SparseFit(SelectionViews):
    """Draws over models and their parameters, as returned by `SparseSUR.fit`.

    A coefficient is zero in the draws that leave it out, so summaries and predictions are averages
    over models. `draws["included"]`, (draws, K), says which coefficients each draw has.

    >>> fit = jaxsur.SparseSUR("consump ~ price + income", data).fit(1000, seed=0)
    >>> fit.median_model()
    {'consump': ['Intercept', 'price', 'income']}
    """

    _model: Any

    def __init__(self, design: Design, sample: Sample, **options: Any) -> None:
        blocks = options.pop("blocks", None) or system_blocks(design)
        included = Block("included", {"coefficient": design.coefficient_names})
        super().__init__(design, sample, blocks=(*blocks, included), **options)

    def _checks(self) -> Iterator[Check]:
        yield from super()._checks()
        if found := disagreement(self._included, self._sample.chains or 1, self.coefficient_names):
            yield Check("Inclusion", found)

    def inclusion(self) -> pd.Series:
        """Each coefficient's probability of being in the model; 1 for those in `always`."""
        return pd.Series(self._included.mean(axis=0), self._index, name="inclusion")

    def inclusion_table(self) -> pd.DataFrame:
        """`inclusion` with its mcse and ESS, each chain's estimate, and their widest `gap`.

        An indicator that never changed has an mcse of zero, and no ESS.
        """
        table = self._frequencies(self._included).set_axis(self._index)
        table = table.rename(columns={"probability": "inclusion"})
        chains = convergence.by_chain(self._included.T, self._sample.chains or 1).mean(axis=2)
        table[[f"chain_{i}" for i in range(chains.shape[1])]] = chains
        return table.assign(gap=np.ptp(chains, axis=1))

    def median_model(self) -> dict[str, list[str]]:
        """By equation, the terms with an inclusion probability of a half or more."""
        chosen = self.inclusion().to_numpy() >= 0.5
        return {label: self._terms_in(chosen, j) for j, label in enumerate(self._design.labels)}

    def top_models(self, n: int = 5, equation: Any = None) -> pd.DataFrame:
        """The `n` most visited models of the system, or of one `equation` whatever the others'.

        `size` counts the coefficients that are not in `always`.
        """
        n, labels = whole("n", n, 1), self._design.labels
        shown = list(range(len(labels)))
        if equation is not None:
            shown = [labels.index(choice("equation", str(equation), labels))]
        within = np.isin(self._equations, shown)
        packed = np.packbits(self._included & within, axis=1)
        keys = np.ascontiguousarray(packed).view(f"V{packed.shape[1]}").ravel()
        _, first, visited, counts = np.unique(keys, True, True, True)
        best = np.lexsort((first, -counts))[:n]
        models = self._included[first[best]]
        table = self._frequencies(visited[:, None] == best).drop(columns="ess")
        table["size"] = (models & within & (self._model._groups >= 0)).sum(axis=1)
        for j in shown:
            terms = [" + ".join(self._terms_in(model, j)) or "0" for model in models]
            table[f"terms[{labels[j]}]"] = terms
        return table.set_axis(pd.RangeIndex(1, len(best) + 1, name="rank"))

    def given_inclusion(self, levels: Iterable[float] = LEVELS) -> pd.DataFrame:
        """The summary of each coefficient over the draws that have it; NaN if they are too few."""
        levels = statistics.check_levels(levels)
        beta, included = self._sample.values["beta"], self._included
        rows = []
        for k in range(beta.shape[1]):
            values = beta[included[:, k], k]
            row = {"draws": len(values), "mean": np.nan, "sd": np.nan}
            if len(values) > 1:
                row |= {"mean": values.mean(), "sd": values.std(ddof=1)}
            located = statistics.quantiles(
                values[None] if len(values) > 1 else np.full((1, 1), np.nan), Layout(), levels
            )
            rows.append(row | {column: value[0] for column, value in located.items()})
        table = pd.DataFrame(rows, self._index)
        deviations = np.where(included, beta - table["mean"].fillna(0).to_numpy(), 0)
        inclusion = self.inclusion()
        # The delta method, for a ratio of two means over all draws.
        errors = self._frequencies(deviations)["mcse"].to_numpy()
        table.insert(3, "mcse", errors / inclusion.where(table["draws"] > 1))
        table.insert(0, "inclusion", inclusion)
        return table

    def log_marginal_likelihood(self, *arguments: Any, **options: Any) -> NoReturn:
        """Not available: the fit is already an average over models."""
        raise SpecificationError(
            "A SparseSUR fit has no estimate of the marginal likelihood. Weigh its models by "
            "top_models() and inclusion(), or compare it with other fits by loo()."
        )

    def _integrals(self, *arguments: Any) -> NoReturn:
        self.log_marginal_likelihood()

    def _hierarchical(self, name: str) -> NoReturn:
        raise SpecificationError(
            f"{name} does not apply to SparseSUR. Use SUR with prior=priors.Hierarchical(...)."
        )

    def _axis(self, of: str | Function, name: str, grid: Any, count: int) -> Axis:
        if isinstance(of, str) and (share := self.inclusion().get(of, 1)) < 0.99:
            raise SpecificationError(
                f"{of!r} is exactly zero with probability {1 - share:.2f}, so it has no density. "
                "Use given_inclusion() for the rest of its distribution."
            )
        return super()._axis(of, name, grid, count)

    def _check_testable(self, hypothesis: Hypothesis) -> None:
        for name, share in self.inclusion()[hypothesis.matrix.any(0)].items():
            if share < 0.99:
                raise SpecificationError(
                    f"{name!r} is exactly zero with probability {1 - share:.2f}, so it has no "
                    "density to test by. Use inclusion() and top_models()."
                )

    def _printed(self) -> tuple[pd.DataFrame, list[str]]:
        """The table without a large model's rarely included coefficients, and a note of them."""
        table, lines = super()._printed()
        rare = (table["inclusion"] < _PRINTED_FROM) & (len(self._index) > _PRINTED_IN_FULL)
        note = f"Not shown: {rare.sum():,} with inclusion below {_PRINTED_FROM}. See summary()."
        return table[~rare], [note, *lines] if rare.any() else lines

    def _table_to_show(self, levels: Iterable[float] = LEVELS) -> pd.DataFrame:
        return self.summary(levels).assign(inclusion=self.inclusion())

    @property
    def _included(self) -> np.ndarray:
        return self._sample.values["included"]

    @property
    def _index(self) -> pd.Index:
        return pd.Index(self.coefficient_names, name="parameter")

    @cached_property
    def _equations(self) -> np.ndarray:
        sizes = [len(terms) for terms in self._design.terms]
        return np.repeat(np.arange(len(sizes)), sizes)

    def _terms_in(self, chosen: np.ndarray, equation: int) -> list[str]:
        model = self._model
        columns = [column for terms in self._design.terms for column in terms]
        start = len(self._design.labels[equation]) + 1  # of the term in `label[term]`
        names = [
            columns[k] if model._groups[k] < 0 else model._term_names[model._groups[k]][start:-1]
            for k in np.flatnonzero(chosen & (self._equations == equation))
        ]
        return list(dict.fromkeys(names))

    def _frequencies(self, values: np.ndarray) -> pd.DataFrame:
        """The mean, mcse and ESS of each column of (draws, quantities)."""
        return tabulate(_frequency, {str(i): row for i, row in enumerate(values.T)}, self._layout)


def _frequency(draws: np.ndarray, layout: Layout) -> Columns:
    sd = draws.std(axis=1)
    moving, ess = sd > 0, np.full(len(draws), np.nan)
    if moving.any():
        scaled = draws[moving] / sd[moving, None]
        ess[moving] = convergence.ess(convergence.by_chain(scaled, layout.chains or 1))
    mcse = np.where(moving, sd / np.sqrt(ess), 0)
    return {"probability": draws.mean(axis=1), "mcse": mcse, "ess": ess}


def disagreement(included: np.ndarray, chains: int, names: tuple[str, ...]) -> str | None:
    """A warning if chains, or the halves of a single one, differ on an inclusion probability.

    The test is an analysis of variance of batch means.
    """
    parts = max(chains, 2)
    size = len(included) // parts // _BATCHES
    if size == 0:
        return None
    stacked = convergence.by_chain(included.T, parts)[..., : size * _BATCHES]
    batches = stacked.reshape(-1, parts, _BATCHES, size).sum(axis=3, dtype=np.int32) / size
    means = batches.mean(axis=2)
    gaps, pooled = np.ptp(means, axis=1), means.mean(axis=1)
    if gaps.max(initial=0) <= _TOLERATED_GAP:
        return None
    from scipy.special import fdtri

    # Independent draws put a floor under the error of chains that stand still.
    within = np.maximum(batches.var(axis=2, ddof=1).mean(axis=1), pooled * (1 - pooled) / size)
    limit = fdtri(parts - 1, parts * (_BATCHES - 1), 1 - _FALSE_ALARM / len(names))
    apart = (gaps > _TOLERATED_GAP) & (_BATCHES * means.var(axis=1, ddof=1) > limit * within)
    if not apart.any():
        return None
    worst = int((gaps * apart).argmax())
    return (
        f"The {'chains' if chains > 1 else 'two halves of the chain'} disagree on the inclusion of "
        f"{apart.sum():,} of {len(names):,} coefficients by more than Monte Carlo error: for "
        f"{names[worst]}, from {means[worst].min():.2f} to {means[worst].max():.2f}. See "
        "inclusion_table(). Ask for more draws and a longer `warmup`, or drop near-duplicate terms."
    )
