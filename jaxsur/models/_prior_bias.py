"""How far a prior that is flat in structural units moves a system's slopes from the likelihood.

Integrating out the predetermined variables' coefficients, and then Ω, multiplies the concentrated
likelihood by exp h(Ω), where Ω = Γ'ΣΓ moves with the slopes and

    h = -log |X'(Ω⁻¹ ⊗ I) X| / 2 - (n + df) log |Ω + S / n| / 2 + n log |Ω| / 2.

The first term is c log |det Γ| for c controls in every equation, and -k log(u'u) / 2 for k
instruments. The others are the prior on Ω. To first order the slopes move by V ∇h, for their
covariance V.
"""

from collections.abc import Iterator

import numpy as np

from jaxsur.posterior.constraints import Constraints
from jaxsur.posterior.standardise import Standardised
from jaxsur.results.checks import Check
from jaxsur.spec.structure import Structure, span

_ZERO = 1e-9
_CAUSES = {
    "controls": "the equations feed back on one another and have many controls",
    "instruments": "the instruments are many for their strength",
    "omega": "it expects uncorrelated errors, and the endogeneity is strong for these instruments",
}


def misleading_prior(
    name: str, coefficients: tuple[str, ...], shifts: dict[str, np.ndarray], limit: float
) -> Iterator[Check]:
    """A warning if the `prior_shifts` of some slope add up to more than `limit`."""
    if not shifts:
        return
    total = np.sum(list(shifts.values()), axis=0)
    if abs(total[worst := int(np.abs(total).argmax())]) > limit:
        cause = max(shifts, key=lambda key: shifts[key][worst] * total[worst])
        yield Check(
            "Prior",
            f"{name} is likely to mislead here, because {_CAUSES[cause]}. To first order it moves "
            f"{coefficients[worst]} {'up' if total[worst] > 0 else 'down'} by "
            f"{abs(total[worst]):.1f} standard errors from where the likelihood puts it. "
            "Use prior=priors.Adaptive().",
        )


def prior_shifts(
    structure: Structure,
    data: Standardised,
    limits: Constraints | None,
    df: float,
    scale: np.ndarray,
) -> dict[str, np.ndarray]:
    """By cause, V ∇h in standard deviations: (K,), with zeros for predetermined regressors.

    It is empty if the reduced form leaves too few residuals to estimate Σ.
    """
    units, own, z, m = data.units, structure.equations, structure.instruments, len(data.sizes)
    inside, spare = structure.variables < len(structure.endogenous), data.n - z.shape[1]
    if spare < m or not inside.any():
        return {}
    owners = (np.arange(m)[:, None] == own).astype(float)
    basis = np.eye(len(own)) if limits is None else limits.basis
    origin = np.zeros(len(own)) if limits is None else limits.origin
    x = structure.weighted[:, structure.variables] @ units.transform / units.scale[own]
    u = structure.weighted @ structure.matrix(units.centre)[:, :m] / units.scale
    u = u - (x * origin) @ owners.T
    noise = x - z @ (z.T @ x)
    gram = (x - noise).T @ (x - noise)

    # Fuller's (1977) LIML, since 2SLS would share the bias and so understate the endogeneity.
    roots = np.array([_least_root(z, np.column_stack([u[:, j], x[:, own == j]])) for j in range(m)])
    tilted = x - noise - (roots - 1 / data.n)[own] * x
    normal = basis.T @ (tilted.T @ x * (own[:, None] == own)) @ basis
    delta = basis @ np.linalg.lstsq(normal, basis.T @ (tilted * u[:, own]).sum(0))[0]
    u = u - (x * delta) @ owners.T
    u -= z @ (z.T @ u)
    if span(u).shape[1] < m:
        return {}
    omega = u.T @ u / spare
    precision = np.linalg.pinv(omega, hermitian=True)
    information = gram * precision[np.ix_(own, own)]

    def covariance(directions: np.ndarray) -> np.ndarray:
        inverse = np.linalg.pinv(directions.T @ information @ directions, hermitian=True)
        return np.asarray(directions @ inverse @ directions.T)

    slopes = units.transform[inside] / np.hypot.reduce(units.transform[inside], axis=1)[:, None]
    _, singular, right = np.linalg.svd(slopes @ basis)
    integrated = covariance(basis @ right[np.count_nonzero(singular > _ZERO) :].T)
    of_coefficients = precision @ owners @ (integrated * gram) @ owners.T @ precision / 2
    # As many columns as every equation has act like controls, through |Ω| = |Σ| |det Γ|².
    controls = np.bincount(own[~inside], minlength=m).min()
    of_omega = data.n * precision - (data.n + df) * np.linalg.pinv(omega + scale / data.n)
    # The likelihood is skewed away from least squares, which offsets one instrument a regressor.
    skew = np.diag(owners @ inside / np.diag(omega)) / 2
    derivatives = {  # of h, with respect to Ω
        "controls": (controls - df) * precision / 2,
        "instruments": of_coefficients - controls * precision / 2 + skew,
        "omega": (of_omega + df * precision) / 2,
    }
    if controls < df:
        derivatives["omega"] += derivatives.pop("controls")
    moves = slopes @ covariance(basis)
    sds = np.sqrt(np.abs((moves * slopes).sum(1)) + _ZERO)
    result = {}
    for cause, derivative in derivatives.items():
        gradient = -2 * (noise * (u @ derivative)[:, own]).sum(0) / spare
        result[cause] = np.zeros(len(own))
        result[cause][inside] = moves @ gradient / sds
    return result


def _least_root(z: np.ndarray, columns: np.ndarray) -> float:
    """The least R² of any combination of the columns on the orthonormal z."""
    explained = z.T @ span(columns)
    return float(np.linalg.eigvalsh(explained.T @ explained)[0])
