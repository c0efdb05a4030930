"""The recursive extended natural-conjugate prior, as rows added to each step's regression."""

from typing import Any, NamedTuple, NoReturn

import numpy as np

from jaxsur.errors import SpecificationError
from jaxsur.posterior.priors.gaussian import GaussianPrior


class ConjugatePrior(NamedTuple):
    """It ties the coefficients to Ω, so every use of it as a `CoefficientPrior` is refused."""

    mean: np.ndarray  # (K,), in the data's units
    root: np.ndarray  # (K, K), block diagonal: root' · root is the precision, in the units of X'X
    stand_in: GaussianPrior  # of δ, at the least-squares variances; it places the first proposal

    @property
    def normal(self) -> bool:
        return False

    def refuse(self, *_: Any) -> NoReturn:
        raise SpecificationError(
            "priors.RecursiveConjugate ties the coefficients to Ω, which only fit(method='hybrid') "
            "allows for. Use that, or priors.Normal for other methods, prior draws and marginal "
            "likelihoods."
        )

    @property
    def guess(self) -> NoReturn:
        self.refuse()

    log_density = complete = curvature = funnel = refuse  # type: ignore[misc]
    start = step = report = draw_normal = refuse  # type: ignore[misc]
