"""Whether a posterior exists, where a prior or equalities may make up for what the data lack."""

import numpy as np

from jaxsur.errors import DataError, ImproperPosteriorError
from jaxsur.posterior.constraints import Constraints
from jaxsur.posterior.standardise import Standardised
from jaxsur.spec.checks import check_design, check_proper
from jaxsur.spec.design import Design

_ZERO = 1e-9
_STARTS = 12


def check_identified(
    design: Design, data: Standardised, flat: np.ndarray | bool, limits: Constraints | None
) -> None:
    """Refuse a direction of the coefficients on which data, prior and equalities are all silent."""
    total = len(data.equations)
    unseen = []
    for j, size in enumerate(data.sizes):
        left, singular, _ = np.linalg.svd(data.columns[j, :size], data.columns.shape[2] < size)
        for direction in left.T[np.count_nonzero(singular > _ZERO) :]:
            unseen.append(np.zeros(total))
            unseen[-1][data.equations == j] = direction
    if not unseen:
        return
    null, transform = np.transpose(unseen), data.units.transform
    seen = (transform / np.hypot.reduce(transform, axis=1)[:, None])[~np.broadcast_to(flat, total)]
    seen = seen @ null
    if limits is not None:
        seen = np.vstack([seen, null - limits.basis @ limits.free(null)])
    if len(seen) < len(unseen) or np.linalg.matrix_rank(seen, _ZERO) < len(unseen):
        check_design(design, flat=True)
        raise DataError(
            "The rows used do not identify the coefficients that have a flat prior. Add rows, "
            "remove regressors or give them a proper prior."
        )


def check_nonsingular(design: Design, data: Standardised, limits: Constraints | None) -> None:
    """`check_proper`, unless equalities rule out all coefficients that make U'U singular."""
    try:
        check_proper(design)
    except ImproperPosteriorError:
        equalities = limits is not None and limits.basis.shape[1] < len(limits.basis)
        if limits is None or not equalities or design.observed is not None or _reach(data, limits):
            raise


def _reach(data: Standardised, limits: Constraints) -> bool:
    """Search for free coefficients and a unit vector a with U(φ) · a = 0."""
    from scipy.optimize import least_squares

    m, own = len(data.sizes), data.equations
    regressors = data.columns.reshape(-1, data.columns.shape[2])[data.positions]
    # Residuals are base - slopes · φ, with shapes (m, rows) and (m, rows, d).
    slopes = np.array([regressors[own == j].T @ limits.basis[own == j] for j in range(m)])
    base = data.columns[:, -1] - [limits.origin[own == j] @ regressors[own == j] for j in range(m)]

    def miss(a: np.ndarray) -> np.ndarray:
        x, y = np.tensordot(a, slopes, 1), a @ base
        return (y - x @ np.linalg.lstsq(x, y, rcond=_ZERO)[0]) / np.linalg.norm(a)

    starts = np.random.default_rng(0).normal(size=(_STARTS, m))
    return any(np.abs(miss(a)).max() < 1e-6 for a in np.eye(m)) or any(
        np.abs(least_squares(miss, a, max_nfev=60).fun).max() < 1e-6 for a in starts
    )
