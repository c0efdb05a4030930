"""Whether simultaneous equations are identified, and how heavy a flat prior leaves their tails."""

from typing import NamedTuple

import numpy as np

from jaxsur.errors import SpecificationError
from jaxsur.posterior.constraints import Constraints
from jaxsur.posterior.standardise import Standardised
from jaxsur.spec.design import Design
from jaxsur.spec.structure import Structure

_ZERO = 1e-9


class Identification(NamedTuple):
    """For each equation."""

    degree: np.ndarray  # of over-identification, counting its own equalities
    endogenous: np.ndarray  # how many of its regressors are
    feedback: np.ndarray  # whether det Γ depends on its coefficients
    causes: np.ndarray  # how many equations' errors move its regressors

    def statuses(self, labels: tuple[str, ...], completed: tuple[str, ...]) -> dict[str, str]:
        """In words, by label. `completed` are the reduced-form equations that were added."""
        result = {}
        for label, degree, count in zip(labels, self.degree, self.endogenous, strict=True):
            if not count:
                result[label] = "reduced form" if label in completed else "no endogenous regressor"
            elif degree < 0:
                result[label] = "identified by restrictions across equations"
            else:
                result[label] = f"over-identified by {degree}" if degree else "just identified"
        return result


def identify(
    design: Design, structure: Structure, data: Standardised, limits: Constraints | None
) -> Identification:
    """Check the order and rank conditions at arbitrary coefficients that obey the equalities."""
    count, m, own = len(structure.endogenous), len(design.labels), structure.equations
    basis = np.eye(len(own)) if limits is None else limits.basis
    free = np.random.default_rng(0).normal(size=basis.shape[1]) * np.sqrt(data.n)
    beta = data.units.beta(free if limits is None else limits.delta(free))
    gamma = complete_gamma(structure, beta)
    inside = structure.variables < count
    # Changing the entry (i, j) changes the determinant unless the inverse is zero at (j, i).
    moved = np.abs(np.linalg.inv(gamma)[:m, structure.variables[inside]]) > 1e-12
    reach = moved[own[inside], np.arange(moved.shape[1])]
    causes = np.array([moved[:, own[inside] == j].any(axis=1).sum() for j in range(m)])
    endogenous = np.bincount(own[inside], minlength=m)
    feedback = np.bincount(own[inside][reach], minlength=m) > 0
    rank = structure.instruments.shape[1]
    degree = rank - np.array([_dimension_alone(basis, own == j) for j in range(m)])

    # Each regressor as the predetermined variables explain it.
    x = structure.weighted[:, count:]
    expected = np.hstack([x @ structure.reduced_form(beta), x])[:, structure.variables]
    blocks = [
        (expected * (own == j)) @ data.units.transform / data.units.scale[j] for j in range(m)
    ]
    # Regressors that are collinear as they stand are a matter for the prior.
    unseen = ~data.columns.any(axis=2).ravel()[data.positions]
    _, singular, right = np.linalg.svd(np.vstack([*blocks, np.diag(unseen)]) @ basis, False)
    if (null := basis @ right[singular < _ZERO].T).size:
        j = int(own[np.linalg.norm(null, axis=1).argmax()])
        raise _unidentified(design.labels[j], int(endogenous[j]), rank - data.sizes[j])
    return Identification(degree, endogenous, feedback, causes)


def complete_gamma(structure: Structure, beta: np.ndarray) -> np.ndarray:
    """Γ at arbitrary coefficients, free of the data's units. A singular one is refused."""
    count = len(structure.endogenous)
    gamma = structure.matrix(beta)[:count] * np.hypot.reduce(structure.weighted)[:count, None]
    gamma /= np.maximum(np.hypot.reduce(gamma), 1e-300)
    if np.linalg.matrix_rank(gamma, 1e-13) < count:
        raise SpecificationError(
            "The system is incomplete: its equations and identities do not determine "
            f"{', '.join(structure.endogenous)}. Check that each of them appears where it should."
        )
    return np.asarray(gamma)


def _unidentified(label: str, endogenous: int, spare: int) -> SpecificationError:
    if spare < 0:
        return SpecificationError(
            f"Equation {label!r} fails the order condition: it has {endogenous} endogenous "
            f"regressors but leaves out only {endogenous + spare} predetermined variables. Add "
            "instruments, remove regressors or restrict coefficients."
        )
    return SpecificationError(
        f"Equation {label!r} fails the rank condition: the variables that it leaves out do not "
        "move its endogenous regressors separately. Add instruments or restrict coefficients."
    )


def _dimension_alone(basis: np.ndarray, moving: np.ndarray) -> int:
    """The dimension of the part of an orthonormal basis's span that moves only these elements."""
    return int(np.count_nonzero(np.linalg.svd(basis[moving], compute_uv=False) > 1 - 1e-13))


def unconfined(
    structure: Structure, data: Standardised, flat: np.ndarray | bool, limits: Constraints | None
) -> np.ndarray:
    """For each equation, in how many directions the prior lets its coefficients go to infinity.

    It is zero if none of them involves an endogenous regressor.
    """
    transform, own = data.units.transform, structure.equations
    normals = transform / np.hypot.reduce(transform, axis=1)[:, None]
    held, rows = normals[~np.broadcast_to(flat, len(own))], normals[:0]
    if limits is not None:
        held = np.vstack([held, np.eye(len(own)) - limits.basis @ limits.basis.T])
        rows = limits.rows @ limits.basis[:, limits.bounded].T
    result = np.zeros(len(data.sizes), int)
    for j in range(len(result)):
        mine = own == j
        directions = _null(held[:, mine])
        cone = rows[:, mine] @ directions
        directions = directions @ _null(cone[_tight(cone)])
        inside = normals[mine & (structure.variables < len(structure.endogenous))][:, mine]
        result[j] = directions.shape[1] * (np.abs(inside @ directions) > _ZERO).any()
    return result


def _null(rows: np.ndarray) -> np.ndarray:
    _, singular, right = np.linalg.svd(rows)
    return np.asarray(right[np.count_nonzero(singular > _ZERO) :].T)


def _tight(rows: np.ndarray) -> np.ndarray:
    """The rows that are zero throughout the cone rows · x ≥ 0."""
    if not rows.size:
        return np.ones(len(rows), bool)
    from scipy.optimize import linprog

    q, d = rows.shape
    costs = np.append(np.zeros(d), -np.ones(q))
    bounds = [(None, None)] * d + [(0, 1)] * q
    return np.asarray(
        linprog(costs, np.hstack([-rows, np.eye(q)]), np.zeros(q), bounds=bounds).x[d:] < 0.5
    )
