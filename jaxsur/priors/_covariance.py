"""The prior on Ω that `df` and `scale` give: Jeffreys's, or an inverse Wishart."""

from typing import Any

import numpy as np

from jaxsur._words import counted
from jaxsur.errors import ImproperPosteriorError, SpecificationError
from jaxsur.posterior.standardise import Standardised
from jaxsur.priors._values import describe, freeze_matrix, matrix_over_labels, positive_number
from jaxsur.spec.design import Design

COVARIANCE_CHECKS: dict[str, Any] = {"df": positive_number, "scale": freeze_matrix}


def require_proper_df(df: float, m: int, remedy: str) -> None:
    if df <= m - 1:
        raise SpecificationError(
            f"With {counted(m, 'equation')} an inverse Wishart prior needs df > {m - 1}, not "
            f"{df:g}. Raise df, or {remedy}."
        )


def resolve_covariance(
    df: Any, scale: Any, design: Design, data: Standardised, flat: int = 0
) -> tuple[float, np.ndarray, tuple[str, ...]]:
    """The degrees of freedom, the standardised scale and any warnings.

    `df` defaults to m + 2, so that Ω's mean is `scale`. `scale` defaults to the diagonal matrix
    that makes that mean the least-squares residual variances. `flat` is the most coefficients
    with a flat prior that an equation has.
    """
    m = len(data.sizes)
    if df is None and scale is None:
        df, standard = 0.0, np.zeros((m, m))
    else:
        df = m + 2.0 if df is None else df
        require_proper_df(df, m, "leave out df and scale for Jeffreys's prior")
        if scale is None:
            standard = max(df - m - 1, 1) * np.eye(m)
        else:
            matrix = matrix_over_labels("scale", scale, design.labels, "equations")
            standard = matrix / data.units.scale / data.units.scale[:, None]
    tail = data.n + df - flat - m + 1
    shape = f"{counted(data.n, 'row')} and {counted(m, 'equation')}"
    if flat:
        shape += f", and up to {counted(flat, 'coefficient')} with a flat prior in one"
    if tail < 1 and (flat or not standard.any()):
        raise ImproperPosteriorError(
            f"With {shape}, the posterior need not be proper. Give the prior a larger df, or add "
            "rows."
        )
    if tail - (data.n - design.counts.min()) > 4:  # an equation may be observed on fewer rows
        return df, standard, ()
    warning = (
        f"With {shape}, the posterior has heavy tails, and some means or standard deviations may "
        "not exist. Rely on the quantiles, or give the prior a larger df."
    )
    return df, standard, (warning,)


def describe_covariance(df: Any, scale: Any, jeffreys: bool = True) -> str:
    """A phrase for a printed prior. `jeffreys` says whether Jeffreys's is the default."""
    if jeffreys and df is None and scale is None:
        return "Jeffreys on Ω"
    degrees = "m + 2" if df is None else f"{df:g}"
    given = " from the data" if scale is None else f"={describe(scale)}"
    return f"inverse Wishart(df={degrees}, scale{given}) on Ω"
