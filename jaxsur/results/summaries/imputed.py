"""The posterior of missing responses."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from jaxsur.errors import SpecificationError
from jaxsur.results.draws import Draws
from jaxsur.results.summaries import statistics
from jaxsur.results.summaries.statistics import LEVELS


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
        table = statistics.describe(draws, self._layout, levels, np.full(len(draws), np.inf))
        rows, equations = np.nonzero(design.imputable)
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
