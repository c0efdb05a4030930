"""A normal prior on the coefficients."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from functools import partial

import numpy as np

from jaxsur.errors import SpecificationError
from jaxsur.posterior.priors.gaussian import GaussianPrior
from jaxsur.posterior.standardise import Standardised
from jaxsur.priors._base import Prior, Resolved
from jaxsur.priors._covariance import COVARIANCE_CHECKS, describe_covariance, resolve_covariance
from jaxsur.priors._values import (
    Values,
    describe,
    freeze,
    freeze_fields,
    freeze_matrix,
    is_matrix,
    matrix_over_coefficients,
    over_coefficients,
    positions,
)
from jaxsur.spec.design import Design

_DISPERSIONS = ("sd", "covariance", "precision")
_TIGHTEST = 1e7  # its square, times the rounding error, must stay well below one


@dataclass(frozen=True)
class Normal(Prior):
    """A normal prior on the coefficients, in the data's units.

    Give one of `sd`, `covariance` and `precision`. It and `mean` may be a number, a sequence in
    the order of the coefficients, or a mapping by name; a bare term stands for that term in every
    equation. `covariance` and `precision` may also be matrices. A coefficient that is not
    named there, an infinite `sd` or a zero `precision` has a flat prior. Unnamed means are zero.

    Ω has Jeffreys's prior, or an inverse Wishart if `df` or `scale` is given.

    >>> print(jaxsur.SUR("consump ~ income", data, prior=jaxsur.priors.Normal(sd={"income": 2})))
    SUR...Normal(mean=0, sd={income: 2}), flat on any others, Jeffreys on Ω...
    """

    mean: Values = 0.0
    sd: Values | None = None
    _: KW_ONLY
    covariance: Values | None = None
    precision: Values | None = None
    df: float | None = None
    scale: Values | None = None

    def __post_init__(self) -> None:
        if sum(getattr(self, name) is not None for name in _DISPERSIONS) != 1:
            raise SpecificationError(
                "A normal prior needs exactly one of sd, covariance and precision. "
                "For flat coefficients, give precision=0."
            )
        freeze_fields(self, mean=freeze, covariance=freeze_matrix, **COVARIANCE_CHECKS)
        freeze_fields(self, sd=partial(freeze, positive=True, infinite=True))
        freeze_fields(self, precision=partial(freeze_matrix, singular=True))

    @property
    def _dispersion(self) -> tuple[str, Values]:
        return next((name, v) for name in _DISPERSIONS if (v := getattr(self, name)) is not None)

    def _factor(self, design: Design) -> np.ndarray:
        """Independent rows (rank, K), each of which makes β - mean a standard normal."""
        name, value = self._dispersion
        if is_matrix(value):
            matrix = matrix_over_coefficients(name, value, design, 0.0)
            if name == "precision":
                return np.asarray(GaussianPrior.build(np.zeros(len(matrix)), matrix).factor)
            return np.linalg.inv(np.linalg.cholesky(matrix))
        power = {"sd": -1.0, "covariance": -0.5, "precision": 0.5}[name]
        values = over_coefficients(name, value, design, 0.0 if power > 0 else np.inf) ** power
        return np.asarray(np.diag(values)[values > 0])

    def _resolve(self, design: Design, data: Standardised) -> Resolved:
        mean = over_coefficients("mean", self.mean, design, 0.0)
        factor, name = self._factor(design), self._dispersion[0]
        for key in self.mean if isinstance(self.mean, Mapping) else ():
            if not factor[:, positions("mean", key, design)].any():
                raise SpecificationError(
                    f"{key!r} has a mean but a flat prior, which would ignore it. "
                    f"Name it in {name} too."
                )
        standard = factor @ data.units.transform
        if np.abs(standard).max(initial=0) > _TIGHTEST:
            raise SpecificationError(
                f"{name} makes the prior over {_TIGHTEST:g} times as narrow as the likelihood, "
                "which rounding cannot bear. Widen it, or fix the coefficient by a restriction."
            )
        mean = np.linalg.solve(data.units.transform, mean - data.units.centre)
        if factor.size:
            prior = GaussianPrior.from_factor(mean, standard)
        else:
            prior = GaussianPrior.build(mean, np.zeros(len(mean)))
        flat = np.zeros(len(mean), bool)
        if len(factor) < len(mean):
            lengths = np.hypot.reduce(factor, axis=0, initial=0)
            spanned = np.linalg.qr((factor / np.where(lengths > 0, lengths, 1)).T)[0]
            flat = np.sum(spanned**2, axis=1) < 1 - 1e-12
        most_flat = int(
            min(np.bincount(data.equations, flat).max(initial=0), len(mean) - len(factor))
        )
        df, scale, cautions = resolve_covariance(self.df, self.scale, design, data, most_flat)
        return Resolved(prior, df, scale, proper=not flat.any(), flat=flat, cautions=cautions)

    def _describe(self) -> str:
        name, value = self._dispersion
        rest = ", flat on any others" if isinstance(value, Mapping) else ""
        return (
            f"Normal(mean={describe(self.mean)}, {name}={describe(value)}){rest}, "
            f"{describe_covariance(self.df, self.scale)}"
        )
