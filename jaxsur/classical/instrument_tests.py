"""Tests that rest on one equation's instruments: overidentification, and Anderson and Rubin's."""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigvals

from jaxsur.classical.sandwich import summed

_EXOGENOUS = 1e-9  # the distance of a unit column from the span of the instruments
_SINGULAR = 1e-8  # a singular value, where homoskedastic errors give about one
_FAR = 1e12  # a root beyond this, in standard errors of least squares, is infinite

Intervals = tuple[tuple[float, float], ...]


class SingularMomentsError(ArithmeticError):
    """The covariance of the moments has no inverse."""


class Equation(NamedTuple):
    """y = x φ + u, with orthonormal instruments z. The rows may be a rotation of the data's."""

    y: np.ndarray  # (rows,)
    x: np.ndarray  # (rows, p)
    z: np.ndarray  # (rows, L)

    @property
    def spare(self) -> int:
        """The number of overidentifying restrictions."""
        return int(self.z.shape[1] - self.x.shape[1])

    def residuals(self) -> np.ndarray:
        """Those of two-stage least squares."""
        fit = np.linalg.lstsq(self.z.T @ self.x, self.z.T @ self.y, rcond=0)[0]
        return np.asarray(self.y - self.x @ fit)

    def beyond(self, columns: np.ndarray) -> np.ndarray:
        """The combinations (L, any) of the instruments that are orthogonal to some columns."""
        return np.linalg.qr(self.z.T @ columns, mode="complete")[0][:, columns.shape[1] :]


def sargan(equation: Equation, n: int) -> float:
    """n u'Pu / u'u (Sargan 1958)."""
    u = equation.residuals()
    return float(n * np.sum((equation.z.T @ u) ** 2) / (u @ u))


def hansen(rows: Equation, codes: np.ndarray | None) -> float:
    """The minimum of the two-step GMM criterion (Hansen 1982).

    It equals the criterion of only those moments that no coefficient can move. The others are left
    out, since a dummy for one row or cluster would make their covariance singular.
    """
    u = rows.residuals()
    u /= np.sqrt(np.mean(u**2))
    return _quadratic(summed(rows.z @ rows.beyond(rows.x) * u[:, None], codes))


def _quadratic(moments: np.ndarray, total: np.ndarray | None = None) -> float:
    """total' (moments' moments)⁻¹ total. By default the total is that of the moments."""
    total = moments.sum(axis=0) if total is None else total
    _, singular, right = np.linalg.svd(moments, full_matrices=False)
    if len(singular) < len(total) or singular[-1] < _SINGULAR * singular[0] or not singular[0]:
        raise SingularMomentsError
    return float(np.sum((right @ total / singular) ** 2))


class AndersonRubin:
    """The values t at which the instruments do not explain y - t x_0 (Anderson and Rubin 1949).

    x_0 is the equation's first regressor. The others that are exogenous are partialled out.
    """

    def __init__(self, equation: Equation) -> None:
        others = equation.x[:, 1:]
        unexplained = others - equation.z @ (equation.z.T @ others)
        _, singular, right = np.linalg.svd(unexplained, full_matrices=False)
        self._equation, moving = equation, singular > _EXOGENOUS
        self._endogenous = others @ right[moving].T
        self._excluded = equation.beyond(others @ right[~moving].T)
        self.nuisance = int(moving.sum())  # the other endogenous regressors
        self.df = self._excluded.shape[1] - self.nuisance

    def unadjusted(self, critical: float) -> Intervals:
        """Where u'Pu ≤ critical u'Mu for some coefficients of the other endogenous regressors.

        Minimising over those is the subset test of Guggenberger, Kleibergen, Mavroeidis and Chen
        (2012). Either way the boundary solves a quadratic.
        """
        y, x, z = self._equation
        explained, rest = self._split(np.column_stack([y, -x[:, 0], self._endogenous]), z)
        form = explained.T @ explained - critical * rest.T @ rest
        if np.linalg.eigvalsh(form[2:, 2:]).min(initial=1) <= 0:
            return ((-np.inf, np.inf),)
        form = form[:2, :2] - form[:2, 2:] @ np.linalg.solve(form[2:, 2:], form[2:, :2])
        polynomial = [form[1, 1], 2 * form[0, 1], form[0, 0]]
        return _pieces(np.roots(polynomial), lambda t: bool(np.polyval(polynomial, t) <= 0))

    def robust(self, rows: Equation, codes: np.ndarray | None, critical: float) -> Intervals:
        """Where g'S⁻¹g ≤ critical, with S the sandwich of the reduced form's residuals.

        g is linear in t and S quadratic, so the boundary points are among the roots of
        det(critical S - gg'), which are the eigenvalues of a pencil. No grid can miss a piece.
        """
        totals, rest = self._split(np.column_stack([rows.y, -rows.x[:, 0]]), rows.z)
        z, k = rows.z @ self._excluded, self.df
        moments = np.hstack([summed(z * u[:, None], codes) for u in rest.T])
        factor = np.asarray(np.linalg.qr(moments, mode="r"))
        # In these units of t the pencil's blocks are of one size.
        size = float(np.linalg.norm(factor[:, :k]))
        if size < _SINGULAR * np.sqrt(np.mean(rest[:, 0] ** 2)):
            raise SingularMomentsError
        step = size / float(np.hypot(np.linalg.norm(factor[:, k:]), np.linalg.norm(totals[:, 1])))
        units = np.repeat([1, step], k) / size
        factor, total = factor * units, totals.T.ravel() * units
        form = critical * factor.T @ factor - np.outer(total, total)
        zero, one = np.zeros((k, k)), np.eye(k)
        roots = eigvals(
            np.block([[zero, one], [-form[:k, :k], -form[:k, k:] - form[k:, :k]]]),
            np.block([[one, zero], [zero, form[k:, k:]]]),
        )

        def accepted(t: float) -> bool:
            at = t / step
            moved = factor[:, :k] + at * factor[:, k:]
            return _quadratic(moved, total[:k] + at * total[k:]) <= critical

        return _pieces(step * roots[np.isfinite(roots)], accepted)

    def _split(self, columns: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Their coefficients on the excluded instruments, and their residuals from all."""
        fit = z.T @ columns
        return self._excluded.T @ fit, columns - z @ fit


def _pieces(roots: np.ndarray, accepted: Callable[[float], bool]) -> Intervals:
    """The accepted intervals, whose ends are among the roots. A spare root does no harm."""
    cuts = np.unique(roots.real[np.abs(roots) < _FAR])
    reach = 2 * np.abs(cuts).max(initial=1)
    pieces: list[tuple[float, float]] = []
    for low, high in pairwise([-np.inf, *cuts.tolist(), np.inf]):
        if accepted((max(low, -reach) + min(high, reach)) / 2):
            pieces.append((pieces.pop()[0] if pieces and pieces[-1][1] == low else low, high))
    return tuple(pieces)
