"""The posterior of missing responses."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from jaxsur.errors import SamplingWarning, SpecificationError, _warn
from jaxsur.results.draws import Draws
from jaxsur.results.summaries import statistics
from jaxsur.results.summaries.statistics import LEVELS
from jaxsur.results.summaries.tails import lowest


class Imputed(Draws):
    def imputed(self, levels: Iterable[float] = LEVELS) -> pd.DataFrame:
        """The summary of each missing response whose regressors are known, by row and equation.

        The rows are in the order of the columns of `draws["imputed"]`. Values are of the response
        as the formula writes it: `log(q) ~ ...` imputes log(q).
        """
        levels = statistics.check_levels(levels)
        design = self._design
        if design.imputable is None or "imputed" not in self._sample.values:
            raise SpecificationError(
                "Nothing was imputed: the unobserved cells lack regressors, and are integrated out."
                if design.observed is not None
                else "Nothing was imputed: every row used is complete. To keep rows that are "
                'partly observed, build the model with missing="impute".'
            )
        draws = self._with_weight(self._sample.values["imputed"]).T
        rows, equations = np.nonzero(design.imputable)
        assert design.observed is not None
        known = design.observed.sum(axis=1, keepdims=True)
        orders, reason = lowest(self._tails.regression(noisy=True), self._tails.errors(known))
        table = statistics.describe(draws, self._layout, levels, orders[rows, equations])
        if (orders[rows, equations] <= 2).any():
            _warn(
                f"{reason} Moments that need not exist are NaN: use the quantiles.", SamplingWarning
            )
        index = design.index[rows]
        names = ["row" if index.nlevels == 1 and name is None else name for name in index.names]
        table.index = pd.MultiIndex.from_arrays(
            [
                *map(index.get_level_values, range(index.nlevels)),
                [design.labels[j] for j in equations],
            ],
            names=[*names, "equation"],
        )
        return table
