"""The effect of each level of a factor that is absorbed or grouped."""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxsur.errors import SpecificationError, _suggest
from jaxsur.results.export.report import ReportTable
from jaxsur.results.plots import levels as plots
from jaxsur.results.plots.canvas import Names, ReportFigure, Sheet
from jaxsur.results.prediction.predictive import Chosen, Predictive
from jaxsur.results.prediction.row_draws import Cells, RowDraws
from jaxsur.results.summaries.parameters import Values
from jaxsur.runtime.threads import serial_blas
from jaxsur.spec.arguments import whole
from jaxsur.spec.factors import Factors

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_BLOCK = 2**24  # numbers in all draws of a block of levels
_CHUNK = 2**19  # numbers worked on at once
_MOST_REPORTED = 2_000  # levels of a factor, beyond which a report leaves its effects out


class Levels(Predictive):
    def effects(
        self, factor: str | None = None, *, draws: int | None = None, seed: int | None = None
    ) -> RowDraws:
        """The effect of each level of a column in `absorb` or `groups`, in each equation.

        Among fixed effects, the factor with the most levels holds the intercept, and any other is
        zero at its first level in each connected set. `draws` and `seed` default to those of the
        fit; fewer draws save time where the levels are many.

        >>> decades = data.assign(decade=data["trend"] // 10)
        >>> fit = jaxsur.SUR("consump ~ income", decades, absorb="decade").fit(seed=0)
        >>> fit.effects("decade").draws.shape
        (10000, 3, 1)
        """
        factors, position = self._factor(factor)
        if not self._assumes_error_model:
            raise SpecificationError(
                "The bootstrap resamples the slopes, not the effects. Use model.fit().effects()."
            )
        levels, labels = factors.levels[position], self._design.labels
        cells = Cells(
            levels, labels, np.ones((len(levels), len(labels)), bool), *self._residual_limit
        )
        blocks = partial(self._effect_blocks, factors, position)
        if draws is None:
            return RowDraws(cells, *self._streams(blocks))
        seed = int(self.seed) if seed is None else whole("seed", seed, 0)
        log_weights = self._sample.log_weights[self._supported.positions]
        return RowDraws(cells, self._redrawn(blocks, log_weights, whole("draws", draws, 1), seed))

    def plot_effects(self, factor: str | None = None, equations: Names = None) -> "Figure":
        """The levels of a column in `absorb` or `groups`, in the order of their effects."""
        factors, position = self._factor(factor)
        sheet = Sheet()
        plots.effects(self, sheet, factors.names[position], factors.sizes[position], equations)
        return sheet.finish(self)

    def _factor(self, name: str | None) -> tuple[Factors, int]:
        if (factors := self._design.factors) is None:
            raise SpecificationError(
                "This model has no effects by level. Build it with absorb= or groups=."
            )
        if name is None and len(factors.names) == 1:
            return factors, 0
        if name not in factors.names:
            problem = "Name a factor." if name is None else f"There is no factor {name!r}."
            raise SpecificationError(f"{problem} {_suggest(name, factors.names, 'factors')}")
        return factors, factors.names.index(name)

    def _effect_blocks(
        self, factors: Factors, position: int, chosen: Chosen
    ) -> Iterator[np.ndarray]:
        count, m, size = len(chosen.positions), len(self._design.labels), factors.sizes[position]
        width = max(1, _BLOCK // (count * m))
        for first in range(0, size, width):
            levels = np.arange(first, min(first + width, size))
            step = max(1, _CHUNK // (len(levels) * m))
            pieces: list[Values] = [
                {key: value[positions] for key, value in chosen.values.items()}
                for positions in np.split(chosen.positions, range(step, count, step))
            ]
            with serial_blas():
                parts = [self._model._level_effects.draw(v, position, levels) for v in pieces]
            yield np.concatenate(parts)

    @property
    def _reported_groups(self) -> list[str]:
        groups = self._design.groups
        pairs = zip(groups.names, groups.sizes, strict=True) if groups else ()
        return [name for name, size in pairs if size <= _MOST_REPORTED]

    def _family_figures(self) -> Iterable[ReportFigure]:
        caption = "Each level's departure from the intercept, with its 50% and 95% intervals."
        return [
            (f"Effects of {name}", caption, partial(self.plot_effects, name))
            for name in self._reported_groups
        ]

    def _family_tables(self) -> Iterable[ReportTable]:
        def table(name: str) -> Any:
            return self.effects(name).summary()

        caption = "Each level's departure from the intercept, in each equation."
        return [
            ReportTable(
                f"Effects of {name}", caption, f"fit.effects({name!r})", partial(table, name)
            )
            for name in self._reported_groups
        ]
