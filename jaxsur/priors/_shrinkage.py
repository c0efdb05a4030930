"""Ando and Zellner's shrinkage prior."""

from dataclasses import KW_ONLY, dataclass
from functools import partial

import numpy as np
from scipy.linalg import block_diag

from jaxsur.errors import SpecificationError
from jaxsur.posterior.priors.shrinkage import ShrinkagePrior
from jaxsur.posterior.standardise import Standardised
from jaxsur.priors._base import Prior, Resolved
from jaxsur.priors._covariance import COVARIANCE_CHECKS, describe_covariance, resolve_covariance
from jaxsur.priors._values import (
    Values,
    describe,
    freeze,
    freeze_fields,
    freeze_matrix,
    matrix_over_coefficients,
    over_coefficients,
    over_labels,
)
from jaxsur.spec.design import Design

_LEVEL_SD = (
    10.0  # prior sd of the fitted value at the regressors' means, as a multiple of a slope's
)
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Shrinkage(Prior):
    """Shrink each equation's coefficients by an amount that the data choose.

    β given λ is normal about `mean`, and block (i, j) of its precision is √(λ_i λ_j) A_ij. Each
    λ_j is gamma with `lambda_shape` and `lambda_scale` (Ando and Zellner 2010).

    `precision` is A: a matrix, or its diagonal as a number, a sequence or a mapping by name, in
    which unnamed coefficients get one. Unnamed means are zero. Without `precision`, units do not
    matter: each slope, in standard deviations of the response per standard deviation of the
    regressor, has variance 1 / λ_j, and the intercept is hardly shrunk.

    `proposal=(shape, scale)` makes "gibbs" propose every λ_j at once from that inverse gamma, as
    the paper does. It is there for comparison; the default mixes far better.

    Ω has Jeffreys's prior, or an inverse Wishart if `df` or `scale` is given.

    >>> print(jaxsur.SUR("consump ~ income", data, prior=jaxsur.priors.Shrinkage()))
    SUR...Shrinkage(scaled to the data, λ ~ gamma(shape=1, scale=10)), Jeffreys on Ω...
    """

    mean: Values | None = None
    precision: Values | None = None
    _: KW_ONLY
    lambda_shape: Values = 1.0
    lambda_scale: Values = 10.0
    proposal: tuple[float, float] | None = None
    df: float | None = None
    scale: Values | None = None

    def __post_init__(self) -> None:
        positive = partial(freeze, positive=True)
        freeze_fields(self, lambda_shape=positive, lambda_scale=positive, proposal=positive)
        freeze_fields(self, mean=freeze, precision=freeze_matrix, **COVARIANCE_CHECKS)
        is_pair = isinstance(self.proposal, tuple) and len(self.proposal) == 2
        if self.proposal is not None and not is_pair:
            raise SpecificationError(
                f"proposal must be an inverse gamma's (shape, scale), not {self.proposal!r}."
            )

    def _resolve(self, design: Design, data: Standardised) -> Resolved:
        given = {} if self.mean is None else self.mean
        mean = over_coefficients("mean", given, design, np.nan)
        if self.precision is None:
            small, ends = design.compressed, np.cumsum(data.sizes)
            parts = zip(small.y.T, small.xs, np.split(mean, ends[:-1]), strict=True)
            means, roots = zip(*(_scaled(*part, small.constant) for part in parts), strict=True)
            mean, root = np.concatenate(means), block_diag(*roots)
        else:
            matrix = matrix_over_coefficients("precision", self.precision, design, 1.0)
            root = np.linalg.cholesky(matrix).T
        transform = np.asarray(data.units.transform)
        prior = ShrinkagePrior.build(
            np.linalg.solve(transform, np.nan_to_num(mean) - data.units.centre),
            root @ transform,
            data.equations,
            over_labels("lambda_shape", self.lambda_shape, design.labels, "equations"),
            1 / over_labels("lambda_scale", self.lambda_scale, design.labels, "equations"),
            None if self.proposal is None else np.array(self.proposal),
        )
        df, scale, cautions = resolve_covariance(self.df, self.scale, design, data)
        if self.proposal is not None:
            cautions += (
                "An inverse gamma proposal seldom reaches small values of λ, so Gibbs chains can "
                "miss them and still look converged. Leave out `proposal` except to compare.",
            )
        reported = {"lambda": {"equation": design.labels}}
        return Resolved(prior, df, scale, reported=reported, cautions=cautions)

    def _describe(self) -> str:
        parts = [] if self.mean is None else [f"mean={describe(self.mean)}"]
        scaled = self.precision is None
        parts.append("scaled to the data" if scaled else f"precision={describe(self.precision)}")
        shape, scale = describe(self.lambda_shape), describe(self.lambda_scale)
        parts.append(f"λ ~ gamma(shape={shape}, scale={scale})")
        return f"Shrinkage({', '.join(parts)}), {describe_covariance(self.df, self.scale)}"


def _scaled(
    y: np.ndarray, x: np.ndarray, mean: np.ndarray, constant: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """One equation's mean, where it is not given (NaN), and a root of its default A.

    With an intercept, variables are centred on their means. The intercept's place is then taken by
    the fitted value at the average regressors, which is centred on the average response.
    """
    n = constant @ constant or 1.0  # fixed effects leave no constant
    averages, lengths = constant @ x / n, np.hypot.reduce(x, axis=0, initial=0)
    centred_lengths = np.hypot.reduce(x - np.outer(constant, averages), axis=0, initial=0)
    fixed = centred_lengths <= _ROUNDING * lengths
    lengths = np.where(lengths > 0, lengths, np.sqrt(n))
    filled = np.nan_to_num(mean)
    if not (intercepts := np.flatnonzero(fixed & (averages != 0))).size:
        return filled, np.diag(lengths / np.hypot.reduce(y, initial=0))
    k, level = intercepts[0], constant @ y / n
    root = np.diag(np.where(fixed, lengths, centred_lengths))
    root[k] = averages * np.sqrt(n) / _LEVEL_SD
    if np.isnan(mean[k]):
        filled[k] = (level - averages @ filled) / averages[k]
    return filled, root / np.hypot.reduce(y - level * constant, initial=0)
