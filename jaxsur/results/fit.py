"""The result of fitting a model."""

from typing import Any

from jaxsur.results.comparison.criteria import Criteria
from jaxsur.results.comparison.serial import SerialEvidence, unit_root_cautions
from jaxsur.results.export.exports import Exports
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

    `method` and `seed` reproduce the draws, and `warnings` holds every doubt about them.
    Summaries are computed when first asked for.
    """

    def __init__(self, *arguments: Any, model: Any = None, **options: Any) -> None:
        if model is not None:
            doubts = unit_root_cautions(model, options["method"])
            options["cautions"] = (*options.get("cautions", ()), *doubts)
        super().__init__(*arguments, model=model, **options)
