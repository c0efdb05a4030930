"""The result of fitting a model."""

from jaxsur.results.criteria import Criteria
from jaxsur.results.evidence import Evidence
from jaxsur.results.forecast import Forecasts
from jaxsur.results.imputed import Imputed
from jaxsur.results.marginals import Marginals
from jaxsur.results.pooling import Pooling
from jaxsur.results.statements import Statements


class Fit(Criteria, Evidence, Forecasts, Imputed, Marginals, Pooling, Statements):
    """Posterior draws, their summaries and what follows from them, as returned by `model.fit`.

    `method` and `seed` reproduce the draws, and `warnings` holds every doubt about them.
    Summaries are computed when first asked for.
    """
