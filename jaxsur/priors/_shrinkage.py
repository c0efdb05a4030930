"""Ando and Zellner's shrinkage prior."""

from dataclasses import KW_ONLY, dataclass

import numpy as np
from scipy.linalg import block_diag

from jaxsur.errors import SpecificationError
from jaxsur.posterior.priors.shrinkage import ShrinkagePrior
from jaxsur.posterior.standardise import Standardised
from jaxsur.priors._base import Prior, Resolved
from jaxsur.priors._covariance import check_covariance, describe_covariance, resolve_covariance
from jaxsur.priors._values import (
    Values,
    assign,
    describe,
    freeze,
    freeze_matrix,
    is_matrix,
    over_coefficients,
    over_equations,
    square,
)
from jaxsur.spec.design import Design

_LEVEL_SPREAD = 10.0  # of the fitted value at the regressors' means, as a multiple of a slope's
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
        for name in ("lambda_shape", "lambda_scale"):
            assign(self, **{name: freeze(name, getattr(self, name), positive=True)})
        if self.mean is not None:
            assign(self, mean=freeze("mean", self.mean))
        if self.precision is not None:
            assign(self, precision=freeze_matrix("precision", self.precision))
        if self.proposal is not None:
            proposal = freeze("proposal", self.proposal, positive=True)
            if not isinstance(proposal, tuple) or len(proposal) != 2:
                raise SpecificationError(
                    f"proposal must be an inverse gamma's (shape, scale), not {self.proposal!r}."
                )
            assign(self, proposal=proposal)
        df, scale = check_covariance(self.df, self.scale)
        assign(self, df=df, scale=scale)

    def _resolve(self, design: Design, data: Standardised) -> Resolved:
        names = design.coefficient_names
        given = {} if self.mean is None else self.mean
        mean = over_coefficients("mean", given, design, np.nan)
        if self.precision is None:
            parts = zip(
                design.compressed.y.T,
                design.compressed.xs,
                np.split(mean, np.cumsum(data.sizes)[:-1]),
                strict=True,
            )
            means, roots = zip(
                *(_scaled(*part, design.compressed.constant) for part in parts), strict=True
            )
            mean, root = np.concatenate(means), block_diag(*roots)
        elif is_matrix(self.precision):
            matrix = square("precision", self.precision, len(names), "coefficients", names)
            root = np.linalg.cholesky(matrix).T
        else:
            root = np.diag(np.sqrt(over_coefficients("precision", self.precision, design, 1.0)))
        transform = np.asarray(data.units.transform)
        prior = ShrinkagePrior.build(
            np.linalg.solve(transform, np.nan_to_num(mean) - data.units.centre),
            root @ transform,
            data.equations,
            over_equations("lambda_shape", self.lambda_shape, design),
            1 / over_equations("lambda_scale", self.lambda_scale, design),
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
        if self.precision is None:
            parts.append("scaled to the data")
        else:
            parts.append(f"precision={describe(self.precision)}")
        shape, scale = describe(self.lambda_shape), describe(self.lambda_scale)
        parts.append(f"λ ~ gamma(shape={shape}, scale={scale})")
        return f"Shrinkage({', '.join(parts)}), {describe_covariance(self.df, self.scale)}"


def _scaled(
    y: np.ndarray, x: np.ndarray, mean: np.ndarray, constant: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """One equation's mean, where it is not given (NaN), and a root of its default A.

    With an intercept, spreads are about the averages. The intercept's place is then taken by the
    fitted value at the average regressors, which is centred on the average response.
    """
    n = constant @ constant
    averages, lengths = constant @ x / n, np.hypot.reduce(x, axis=0, initial=0)
    spreads = np.hypot.reduce(x - np.outer(constant, averages), axis=0, initial=0)
    fixed = spreads <= _ROUNDING * lengths
    lengths = np.where(lengths > 0, lengths, np.sqrt(n))
    filled = np.nan_to_num(mean)
    if not (intercepts := np.flatnonzero(fixed & (averages != 0))).size:
        return filled, np.diag(lengths / np.hypot.reduce(y, initial=0))
    k, level = intercepts[0], constant @ y / n
    root = np.diag(np.where(fixed, lengths, spreads))
    root[k] = averages * np.sqrt(n) / _LEVEL_SPREAD
    if np.isnan(mean[k]):
        filled[k] = (level - averages @ filled) / averages[k]
    return filled, root / np.hypot.reduce(y - level * constant, initial=0)
