"""A model's data row by row, for what its compressed rows cannot give: sandwiches and resamples."""

from typing import Any, NamedTuple

import numpy as np

from jaxsur.spec.design import Design
from jaxsur.spec.structure import Structure


class Rows(NamedTuple):
    """In the data's units, less any fixed effects, and times the roots of the weights.

    Equations that share regressors or instruments share the array.
    """

    y: np.ndarray  # (n, m)
    xs: tuple[np.ndarray, ...]  # m of (n, p_j)
    # m of (n, L_j), each with orthonormal columns; None unless the equations are simultaneous.
    instruments: tuple[np.ndarray, ...] | None

    def residuals(self, beta: np.ndarray) -> np.ndarray:
        """(n, m), for β (K,)."""
        parts = np.split(beta, np.cumsum([x.shape[1] for x in self.xs])[:-1])
        return np.asarray(self.y - np.array([x @ b for x, b in zip(self.xs, parts, strict=True)]).T)


def model_rows(model: Any) -> Rows:
    """The rows of a `SUR`, or of a `SEM` with the reduced forms that complete it."""
    design: Design = model._design
    structure = vars(model).get("_structure")  # the stand-in of a loaded fit refuses `getattr`
    xs = {key: prepared(design, x) for key, x in {id(x): x for x in design.xs}.items()}
    return Rows(
        prepared(design, design.y),
        tuple(xs[id(x)] for x in design.xs),
        None if structure is None else _instruments(design, structure),
    )


def prepared(design: Design, columns: np.ndarray) -> np.ndarray:
    """Columns (n, any) less any fixed effects, and times the roots of the weights."""
    columns = design.within(columns) if columns.size else columns
    return columns if design.weights is None else columns * np.sqrt(design.weights)[:, None]


def _instruments(design: Design, structure: Structure) -> tuple[np.ndarray, ...]:
    """The images of the compressed bases, so that both agree on which instruments are redundant."""
    columns = structure.values[:, len(structure.endogenous) :]
    if structure.outside is not None:
        columns = np.hstack([columns, structure.outside])
    lengths = np.hypot.reduce(structure.candidates)
    lengths = np.where(lengths > 0, lengths, np.inf)
    columns = prepared(design, columns) / lengths
    inverse = np.linalg.pinv(structure.candidates / lengths, 1e-12)
    distinct = {id(basis): basis for basis in structure.own_instruments}
    images = {key: columns @ (inverse @ basis) for key, basis in distinct.items()}
    return tuple(images[id(basis)] for basis in structure.own_instruments)
