"""The result of fitting a model.

A family's fit is a subclass, and overrides whichever of these defaults do not suit it:

- plots (`Plots`): `_family_figures`, `_draw_main`, `_draw_side`, `_prior_curves`, `_inclusion`,
  `_coefficients_note` and `_rows_are_periods`;
- tables (`Exports`): `_family_tables`, `_table_to_show`, `_coefficients_title`, `_others_caption`;
- files (`Saving`): `_family_document`, `_restored_attributes`, `_rebuilt_arrays`, `_prior_free`.
"""

from typing import Any

from jaxsur.results.comparison.criteria import Criteria
from jaxsur.results.comparison.serial import SerialEvidence, unit_root_cautions
from jaxsur.results.export.exports import Exports
from jaxsur.results.families.prior import PriorDraws
from jaxsur.results.plots import Plots
from jaxsur.results.prediction.forecast import Forecasts
from jaxsur.results.storage.saving import Saving
from jaxsur.results.summaries.curves import Curves
from jaxsur.results.summaries.imputed import Imputed
from jaxsur.results.summaries.marginals import Marginals
from jaxsur.results.summaries.pooling import Pooling
from jaxsur.results.summaries.statements import Statements


class Fit(
    Criteria,
    Curves,
    SerialEvidence,
    Forecasts,
    Imputed,
    Marginals,
    Pooling,
    Statements,
    Exports,
    Plots,
    Saving,
):
    """Posterior draws, their summaries and what follows from them, as returned by `model.fit`.

    `method` and `seed` reproduce the draws, and `warnings` holds every warning about them.
    Summaries are computed when first asked for.

    >>> fit = model.fit(seed=0)
    >>> fit.summary().loc["demand[income]", ["mean", "sd"]].round(1).tolist()
    [0.3, 0.1]
    """

    _prior_draws = PriorDraws  # what the model's `sample_prior` returns

    def __init__(self, *arguments: Any, model: Any = None, **options: Any) -> None:
        if model is not None:
            cautions = unit_root_cautions(model, options["method"])
            options["cautions"] = (*options.get("cautions", ()), *cautions)
        super().__init__(*arguments, model=model, **options)
