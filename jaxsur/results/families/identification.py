"""The impact of a vector autoregression's shocks: by an order, long-run zeros, or signs and zeros.

Arrays have the draws first. `slopes` (m, m lags) is [A_1 ... A_p], and `root` is a P with P P' = Ω.
"""

from collections.abc import Sequence

import numpy as np

from jaxsur.errors import SpecificationError
from jaxsur.samplers import rotations
from jaxsur.spec.signs import LONG_RUN, Cell, Shock

_DEPENDENT = 1e-10  # the sine of an angle at which a zero adds nothing to the others


def propagate(slopes: np.ndarray, impulses: np.ndarray, periods: int) -> np.ndarray:
    """x_t = Σ_l A_l x_(t-l) + u_t from rest: (draws, periods, m, k), for u in the first periods."""
    n, given, m, k = impulses.shape
    lags = slopes.shape[-1] // m
    # Time runs backwards here, so that a period's lags are one slice in the order of the slopes.
    path = np.zeros((n, periods, m, k))
    path[:, periods - given :] = impulses[:, ::-1]
    for at in range(periods - 2, -1, -1):
        past = path[:, at + 1 : at + 1 + lags].reshape(n, -1, k)
        path[:, at] += slopes[..., : past.shape[1]] @ past
    return path[:, ::-1]


def in_the_long_run(slopes: np.ndarray, impact: np.ndarray) -> np.ndarray:
    """The sum of the responses over all steps, (I - Σ_l A_l)⁻¹ impact, for stable draws."""
    n, m, _ = slopes.shape
    return np.linalg.solve(np.eye(m) - slopes.reshape(n, m, -1, m).sum(axis=2), impact)


def recursive(omega: np.ndarray, order: Sequence[int]) -> np.ndarray:
    """The root that is lower triangular once its rows and columns are put in `order`."""
    back = np.argsort(order)
    return np.linalg.cholesky(omega[:, order][:, :, order])[:, back][:, :, back]


def long_run_recursive(slopes: np.ndarray, omega: np.ndarray, order: Sequence[int]) -> np.ndarray:
    """The root whose long-run effects are so, with a positive diagonal (Blanchard and Quah 1989).

    A QR factorisation finds it without squaring effects that are huge near a unit root.
    """
    root = recursive(omega, order)[:, :, order]
    q, r = np.linalg.qr(in_the_long_run(slopes, root)[:, order].mT)
    return np.asarray(root @ (q * np.sign(r.diagonal(0, 1, 2))[:, None]))[:, :, np.argsort(order)]


class Rotations:
    """Signs and zeros, for some draws. The shocks with most zeros come first."""

    def __init__(self, shocks: Sequence[Shock], slopes: np.ndarray, root: np.ndarray) -> None:
        self._shocks, self._lags = shocks, slopes.shape[-1] // root.shape[-1]
        steps = set().union(*(shock.steps for shock in shocks))
        path = propagate(slopes, root[:, None], 1 + int(max(steps - {LONG_RUN}, default=0)))
        self._responses: dict[float, np.ndarray] = dict(enumerate(path.swapaxes(0, 1)))
        if LONG_RUN in steps:
            self._responses[LONG_RUN] = in_the_long_run(slopes, root)

    def _rows(self, cells: Sequence[Cell]) -> np.ndarray:
        """(draws, cells, m): times a column of Q, these give its responses."""
        rows = [self._responses[step][:, variable] for variable, step in cells]
        return np.stack(rows, axis=1) if rows else self._responses[0][:, :0]

    def _zero_basis(self, shock: Shock) -> np.ndarray:
        rows = self._rows(shock.zeros)
        basis, r = np.linalg.qr(rows.mT)
        independent = np.abs(r.diagonal(0, 1, 2)) > _DEPENDENT * np.linalg.norm(rows, axis=2)
        if not independent.any(axis=0).all():
            raise SpecificationError(
                f"A zero of the shock {shock.name!r} follows from its other zeros and the model's "
                "restrictions, as later steps do from impact in an exogenous block. Remove it."
            )
        return np.asarray(basis.mT)

    def _sign_rows(self, shock: Shock, basis: np.ndarray) -> np.ndarray:
        rows = self._rows(list(shock.signs)) * np.array(list(shock.signs.values()))[:, None]
        free = np.linalg.norm(rows - rows @ basis.mT @ basis, axis=2)
        if not (free > _DEPENDENT * np.linalg.norm(rows, axis=2)).any(axis=0).all():
            raise SpecificationError(
                f"A sign of the shock {shock.name!r} contradicts its zeros and the model's "
                "restrictions, which make that response zero. Remove it."
            )
        return np.asarray(rows)

    def search(
        self, seed: Sequence[int], positions: np.ndarray, count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """How many of `count` rotations each draw accepts, and one of them (draws, m, shocks)."""
        zeros = [self._zero_basis(shock) for shock in self._shocks]
        signs = list(map(self._sign_rows, self._shocks, zeros))
        return rotations.search(seed, positions, signs, zeros, count)

    def log_weights(self, columns: np.ndarray) -> np.ndarray:
        """The volume element of Arias, Rubio-Ramírez and Waggoner (2018), in closed form.

        Their posterior is a density on the surface c(A_0, ..., A_p) = 0 of the structural
        coefficients. By the coarea formula, that is √det(Dc Dc') times the limit of |c| < ε. The
        limit in turn weights column j, drawn within its zeros Z, by 1 / √det(Z N Z'), where N
        projects off the earlier columns.
        """
        gradients, result = [], np.zeros(len(columns))
        for j, shock in enumerate(self._shocks):
            if shock.zeros:
                rows, earlier = self._rows(shock.zeros), columns[..., :j]
                result -= _log_volume(rows - rows @ earlier @ earlier.mT)
                gradients += [self._gradient(cell, columns[..., j, None]) for cell in shock.zeros]
        return result + _log_volume(np.stack(gradients, axis=1)) if gradients else result

    def _gradient(self, cell: Cell, q: np.ndarray) -> np.ndarray:
        """Of one response in the structural coefficients, but for a rotation that all cells share.

        The responses L(z) are the inverse of the structural lag polynomial G(z), so dL = -L dG L.
        """
        (variable, step), responses = cell, self._responses
        n, m, _ = q.shape
        result = np.zeros((n, 1 + self._lags, m, m))
        if step == LONG_RUN:
            result[:] = ((responses[step] @ q) * responses[step][:, [variable]])[:, None]
        else:
            right = np.concatenate([responses[b] @ q for b in range(int(step) + 1)], axis=2)
            left = self._rows([(variable, a) for a in range(int(step), -1, -1)])
            for lag in range(min(self._lags, int(step)) + 1):
                result[:, lag] = right[..., : int(step) + 1 - lag] @ left[:, lag:]
        return result.reshape(n, -1)


def _log_volume(rows: np.ndarray) -> np.ndarray:
    """log √det(rows rows')."""
    triangle = np.asarray(np.linalg.qr(rows.mT, "r"))
    return np.asarray(np.log(np.abs(triangle.diagonal(0, 1, 2))).sum(axis=1))
