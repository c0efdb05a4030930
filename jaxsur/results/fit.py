"""The result of fitting a model.

A family's fit is a subclass, and overrides whichever of these defaults do not suit it:

- warnings and printing (`Draws`): `_checks`, `_table_to_show`, `_printed`, `_shared`;
- joint tests (`JointTests`): `_has_prior`, `_check_testable`, `_log_bayes_factor`;
- plots (`Plots`): `_family_figures`, `_draw_main`, `_draw_side`, `_prior_curves`, `_inclusion`,
  `_coefficients_note` and `_rows_are_periods`;
- tables (`Exports`): `_family_tables`, `_coefficients_title`, `_others_caption`;
- files (`Saving`): `_family_document`, `_restored_attributes`, `_rebuilt_arrays`, `_prior_free`.
"""

from jaxsur.results.comparison.criteria import Criteria
from jaxsur.results.export.exports import Exports
from jaxsur.results.families.levels import Levels
from jaxsur.results.families.prior import PriorDraws
from jaxsur.results.plots import Plots
from jaxsur.results.prediction.forecast import Forecasts
from jaxsur.results.storage.saving import Saving
from jaxsur.results.summaries.curves import Curves
from jaxsur.results.summaries.imputed import Imputed
from jaxsur.results.summaries.joint_test import JointTests
from jaxsur.results.summaries.marginals import Marginals
from jaxsur.results.summaries.pooling import Pooling
from jaxsur.results.summaries.statements import Statements


class Fit(
    Criteria,
    Curves,
    JointTests,
    Forecasts,
    Imputed,
    Levels,
    Marginals,
    Pooling,
    Statements,
    Exports,
    Plots,
    Saving,
):
    """Posterior draws, their summaries and what follows from them, as returned by `model.fit`.

    `method` and `seed` reproduce the draws, and `warnings` lists the checks that they fail.
    Summaries are computed when first asked for.

    >>> fit = model.fit(seed=0)
    >>> fit.summary().loc["demand[income]", ["mean", "sd"]].round(1).tolist()
    [0.3, 0.1]
    """

    _prior_draws = PriorDraws  # what the model's `sample_prior` returns
