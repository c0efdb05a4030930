"""The prior that learns from the data how much they can say."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from jaxsur.posterior.errors.learned_covariance import learn
from jaxsur.posterior.priors.gaussian import GaussianPrior
from jaxsur.posterior.priors.invariant import InvariantPrior
from jaxsur.posterior.standardise import Standardised
from jaxsur.priors import _invariant
from jaxsur.priors._base import Prior, Resolved
from jaxsur.priors._default import Weak
from jaxsur.priors._outliers import inflations, variance_shares
from jaxsur.spec.design import Design
from jaxsur.spec.structure import Structure

_DEPENDENT = 1e-6  # a singular value of residuals of length one
_COLLINEAR = 1e-12  # a singular value of regressors of length one


@dataclass(frozen=True)
class Adaptive(Prior):
    """A proper prior, scaled to the data, that learns what `Weak` fixes. It is `SEM`'s default.

    In a `SUR` it learns how far to shrink Ω, so that intervals keep their coverage with many
    equations on few rows. The coefficients have `Weak`'s g-prior. Ω is inverse Wishart with
    m + 1 + k degrees of freedom and the mean D R(r) D, where R(r) has one common correlation. The
    weight k, the correlation r and the standard deviations D have wide priors of their own. They
    are fixed instead if the errors are serially correlated, or an identity ties the responses.

    In a `SEM` it learns the instruments' strength, and is stated on the reduced form. Controls
    that do nothing, and the choice of an equation's left-hand side, leave the posterior as it was.

    >>> jaxsur.SEM("consump ~ income + [price ~ farmPrice + trend]", data).prior
    Adaptive()
    """

    _relies_on_data = True

    def _resolve(self, design: Design, data: Standardised) -> Resolved:
        weak, m = Weak()._resolve(design, data)._replace(cautions=()), len(data.sizes)
        if m == 1:
            return weak
        # The fixed prior has `Weak`'s k, and the residuals' mean correlation with one more row of
        # uncorrelated errors, which keeps it from either end of its range.
        residuals = _unit_columns(data.columns[:, -1].T)
        products = residuals.T @ residuals
        r = (products.sum() - products.trace()) / (m * (m - 1)) * data.n / (data.n + 1)
        fixed = weak._replace(scale=(weak.df - m - 1) * (r + (1 - r) * np.eye(m)))
        if _has_identity(design):
            return fixed
        return fixed._replace(wrap=partial(learn, fixed.df, fixed.scale))

    def _resolve_system(
        self, structure: Structure, design: Design, data: Standardised, heavy_tails: bool
    ) -> Resolved:
        return _invariant.resolve(structure, data, heavy_tails)

    def _with_outliers(self, resolved: Resolved, design: Design, data: Standardised) -> Resolved:
        """The g-priors widen by as much as outlying rows have narrowed them."""
        prior, widening = resolved.coefficients, inflations(design)
        if isinstance(prior, InvariantPrior):
            wide = prior._replace(log_wide=prior.log_wide + np.log(widening.max()))
            return resolved._replace(coefficients=wide)
        assert isinstance(prior, GaussianPrior)
        precisions = np.asarray(prior.precision) / widening[data.equations]
        resolved = resolved._replace(coefficients=GaussianPrior.build(prior.mean, precisions))
        if resolved.wrap is not None:  # D is learned
            return resolved
        sds = np.sqrt(variance_shares(design, data))
        return resolved._replace(scale=resolved.scale * sds * sds[:, None])

    def _describe(self) -> str:
        return "Adaptive (proper, scaled to the data)"


def _has_identity(design: Design) -> bool:
    """Whether some combination of the responses is fitted exactly, though there are rows to spare.

    The likelihood then grows without bound as the prior's scale becomes singular. The regressors
    of all equations may leave no rows to spare, so the first equation's are tried as well.
    """
    if design.observed is None:
        y, xs = design.compressed.y, design.compressed.xs
    else:
        complete = design.observed.all(axis=1)
        y, xs = design.y[complete], tuple(x[complete] for x in design.xs)
    rows = design.free_rows if design.observed is None else len(y)
    for x in (xs[0], np.hstack(xs)) if rows else ():
        basis, singular, _ = np.linalg.svd(_unit_columns(x), full_matrices=False)
        basis = basis[:, singular > _COLLINEAR]
        if (spare := rows - basis.shape[1]) > 0:
            own = _unit_columns(y - basis @ (basis.T @ y))
            if np.linalg.matrix_rank(own, tol=_DEPENDENT) < min(y.shape[1], spare):
                return True
    return False


def _unit_columns(matrix: np.ndarray) -> np.ndarray:
    lengths = np.hypot.reduce(matrix, axis=0)
    return np.asarray(matrix / np.where(lengths > 0, lengths, 1))
