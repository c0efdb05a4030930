"""The priors that ask nothing of the user."""

from dataclasses import dataclass

import numpy as np

from jaxsur._words import counted
from jaxsur.errors import ImproperPosteriorError
from jaxsur.posterior.priors.gaussian import GaussianPrior
from jaxsur.posterior.standardise import Standardised
from jaxsur.priors._base import Prior, Resolved
from jaxsur.priors._outliers import misled_coefficients
from jaxsur.spec.arguments import real
from jaxsur.spec.design import Design

WEAK_SD = 2.5  # prior standard deviation of a term's effect, in those of the response
_MANY_EQUATIONS = 6  # from which `Weak` warns if each has fewer than about three rows


@dataclass(frozen=True)
class Jeffreys(Prior):
    """Flat on the coefficients, and |Ω|^(-power/2) on the covariance. It is improper.

    `power` defaults to m + 1, for m equations.

    >>> model.prior == jaxsur.priors.Jeffreys()
    True
    """

    power: float | None = None
    _relies_on_data = True

    def __post_init__(self) -> None:
        if self.power is not None:
            real("power", self.power)

    def _resolve(self, design: Design, data: Standardised) -> Resolved:
        m, zeros = len(data.sizes), np.zeros(sum(data.sizes))
        df = 0.0 if self.power is None else self.power - m - 1
        # The degrees of freedom of the heaviest tail that a coefficient's posterior can have.
        tail = min(design.counts - data.sizes) + df - m + 1
        most = counted(max(data.sizes), "regressor")
        shape = f"{counted(data.n, 'row')}, {counted(m, 'equation')} and up to {most} in one"
        if tail < 1:
            raise ImproperPosteriorError(
                f"With {shape}, the posterior under {self._describe()} need not be proper. "
                "Use prior=priors.Adaptive(), or add rows."
            )
        cautions: tuple[str, ...] = ()
        if tail <= 4:
            moments = "means and standard deviations" if tail <= 2 else "standard deviations of Ω"
            cautions = (
                f"With {shape}, the posterior has heavy tails and its {moments} may not exist. "
                "Rely on the quantiles, or use prior=priors.Adaptive().",
            )
        prior, scale = GaussianPrior.build(zeros, zeros), np.zeros((m, m))
        return Resolved(prior, df, scale, proper=False, flat=True, cautions=cautions)

    def _describe(self) -> str:
        return "Jeffreys" if self.power is None else f"Jeffreys(power={self.power:g})"


@dataclass(frozen=True)
class Weak(Prior):
    """A proper prior that takes its scale from the data, so that units do not matter.

    Each equation's coefficients have Zellner's g-prior, centred on fitting the response's mean
    (zero, without an intercept). Along each direction of the regressors, the fitted values have
    2.5 times the response's standard deviation about that centre. Ω is inverse Wishart with
    m + 1 + k degrees of freedom, and its mean is the diagonal matrix of least-squares residual
    variances. It weighs as k = max(1, m - n / 3) rows of uncorrelated errors: one, unless n < 3m.

    A fit warns where this prior is known to mislead; `Adaptive` is the remedy.

    >>> print(jaxsur.SUR("consump ~ income", data, prior=jaxsur.priors.Weak()))
    SUR...Weak (proper, scaled to the data)...
    """

    _relies_on_data = True

    def _resolve(self, design: Design, data: Standardised) -> Resolved:
        m = len(data.sizes)
        means, precisions = [], []
        for j, size in enumerate(data.sizes):
            basis, constant = data.columns[j, :size], design.compressed.constants[:, j]
            y = design.compressed.y[:, j] / data.units.scale[j]
            constant = constant / (np.linalg.norm(constant) or 1)  # zero under fixed effects
            if np.sum((constant - constant @ basis.T @ basis) ** 2) < 1e-12:
                y = y - constant * (constant @ y)
            means.append(-basis @ y)
            precisions.append(np.full(size, 1 / (WEAK_SD**2 * (y @ y))))
        prior = GaussianPrior.build(np.concatenate(means), np.concatenate(precisions))
        # At k = 1 the prior expects the other errors to explain all but 1 / m of each. Few rows
        # cannot overrule that, and the coefficients' intervals would come out too narrow.
        k = max(1.0, m - data.n / 3)
        resolved = Resolved(prior, m + 1 + k, k * np.eye(m), flat=True)
        if m < _MANY_EQUATIONS or 3 * (m - 1) <= data.n:
            return resolved
        caution = (
            f"With {counted(m, 'equation')} on {counted(data.n, 'row')}, priors.Weak() is likely "
            "to mislead: it pulls the errors' correlations towards zero, and the coefficients' "
            "intervals may be too narrow. Use prior=priors.Adaptive(), which learns how far to "
            "pull them."
        )
        return resolved._replace(cautions=(caution,))

    def _with_outliers(self, resolved: Resolved, design: Design, data: Standardised) -> Resolved:
        resolved = resolved._replace(cautions=(*resolved.cautions, *misled_coefficients(design)))
        return super()._with_outliers(resolved, design, data)

    def _describe(self) -> str:
        return "Weak (proper, scaled to the data)"
