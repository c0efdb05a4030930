"""A system of equations as plain arrays, and its reduction to a few rows."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from formulaic import ModelSpec

    from jaxsur.spec.factors import Factors

BY_EQUATION = (
    "labels",
    "responses",
    "terms",
    "xs",
    "formulas",
    "response_specs",
    "regressor_specs",
)
_BLOCK_BYTES = 2**21
_THREADED_SIZE = 8192  # BLAS keeps smaller matrices on one thread by itself


class Compressed(NamedTuple):
    """The rows, times the roots of their weights, rotated to a few with the same inner products.

    Any fixed effects are projected out first, which leaves zeros in the constants.
    """

    y: np.ndarray  # (rows, m)
    xs: tuple[np.ndarray, ...]  # m of (rows, p_j)
    constant: np.ndarray  # (rows,), the image of a column of ones
    constants: np.ndarray  # (rows, m), the same with zeros where each equation is unobserved


@dataclass(frozen=True, eq=False)
class Design:
    """Responses and regressors on the n rows that the model uses: finite, float64, read-only."""

    labels: tuple[str, ...]
    responses: tuple[str, ...]
    terms: tuple[tuple[str, ...], ...]
    y: np.ndarray  # (n, m)
    xs: tuple[np.ndarray, ...]  # m of (n, p_j)
    index: pd.Index  # row labels; the times of a panel
    dropped: int = 0  # rows lost to missing values
    # One for each equation; empty for a design made from arrays.
    formulas: tuple[str, ...] = ()
    response_specs: tuple["ModelSpec", ...] = ()
    regressor_specs: tuple["ModelSpec", ...] = ()  # fitted: they hold centres, knots and levels
    # The columns that identify a row of a panel.
    entity: str | None = None
    time: str | None = None
    weights: np.ndarray | None = None  # (n,), positive: row t has covariance Ω / w_t
    # (n, m), or None if every cell is observed. Where it is false, y and xs hold zeros.
    observed: np.ndarray | None = None
    # With `observed`: the unobserved cells whose regressors are known, and xs with those rows kept.
    imputable: np.ndarray | None = None
    known_xs: tuple[np.ndarray, ...] = ()
    # Whether each row of the table, or time of a panel, is used, by its label. None if all are.
    kept: pd.Series | None = None
    columns: frozenset[str] = frozenset()  # those of the table that the formulas read
    cautions: tuple[str, ...] = ()  # where the input may not mean what the user meant
    # Factors with an effect for each level and equation: fixed effects, or random ones.
    absorbed: "Factors | None" = None
    groups: "Factors | None" = None

    @property
    def factors(self) -> "Factors | None":
        return self.absorbed or self.groups

    @property
    def free_rows(self) -> int:
        """The rows, less one for each fixed effect that the data identify."""
        return len(self.y) - (0 if self.absorbed is None else self.absorbed.dummies.rank)

    @property
    def counts(self) -> np.ndarray:
        """The number of `free_rows` on which each equation is observed, (m,)."""
        if self.observed is None:
            return np.full(len(self.labels), self.free_rows)
        return np.asarray(self.observed.sum(axis=0))

    def within(self, columns: np.ndarray) -> np.ndarray:
        """Columns (n, any) less their weighted least-squares fit on any fixed effects."""
        return columns if self.absorbed is None else self.absorbed.dummies.residuals(columns)

    def take(self, mask: np.ndarray) -> "Design":
        """The design on the rows in a mask."""
        taken: dict[int, np.ndarray] = {}

        def rows(values: np.ndarray) -> np.ndarray:
            if id(values) not in taken:
                taken[id(values)] = read_only(values[mask])
            return taken[id(values)]

        subset = replace(
            self,
            y=rows(self.y),
            xs=tuple(map(rows, self.xs)),
            index=self.index[mask],
            weights=None if self.weights is None else rows(self.weights),
            observed=None,
            imputable=None,
            known_xs=(),
            kept=self._kept_among(mask),
            absorbed=self.absorbed and self.absorbed.take(mask),
            groups=self.groups and self.groups.take(mask),
        )
        if self.observed is None or self.imputable is None or rows(self.observed).all():
            return subset
        return replace(
            subset,
            observed=rows(self.observed),
            imputable=rows(self.imputable),
            known_xs=tuple(map(rows, self.known_xs)),
        )

    def first(self, count: int) -> "Design":
        """The first equations of a design that is made from formulas, with every cell observed."""
        parts: dict[str, Any] = {name: getattr(self, name)[:count] for name in BY_EQUATION}
        return replace(self, y=self.y[:, :count], **parts)

    @property
    def variables(self) -> dict[str, np.ndarray]:
        """Each response and regressor, by its name."""
        columns = dict(zip(self.responses, self.y.T, strict=True))
        for terms, x in zip(self.terms, self.xs, strict=True):
            columns |= dict(zip(terms, x.T, strict=True))
        return columns

    def _kept_among(self, mask: np.ndarray) -> pd.Series:
        if self.kept is None:
            return pd.Series(mask, self.index)
        kept = self.kept.to_numpy(copy=True)
        kept[self.kept.to_numpy()] = mask
        return pd.Series(kept, self.kept.index)

    @property
    def coefficient_names(self) -> tuple[str, ...]:
        pairs = zip(self.labels, self.terms, strict=True)
        return tuple(f"{label}[{term}]" for label, terms in pairs for term in terms)

    @cached_property
    def compressed(self) -> Compressed:
        """The triangular factor of [X_1 ... X_m, Y, 1], built a block of rows at a time.

        Unlike cross-products, Householder QR does not square the condition number.
        """
        n = len(self.y)
        # Equations that share a matrix are factorised once.
        distinct = {id(x): x for x in self.xs}
        ones = np.broadcast_to(1.0, (n, 1))
        masks = [] if self.observed is None else [self.observed]
        parts = [*distinct.values(), self.y, np.hstack([ones, *masks]) if masks else ones]
        factor = triangular_factor(list(map(self.within, parts)), self.weights)
        *xs, y, ones = np.split(factor, np.cumsum([part.shape[1] for part in parts[:-1]]), axis=1)
        constants = ones[:, 1:] if masks else np.broadcast_to(ones, y.shape)
        rotated = dict(zip(distinct, xs, strict=True))
        return Compressed(y, tuple(rotated[id(x)] for x in self.xs), ones[:, 0], constants)

    def reuse(self, compressed: Compressed) -> None:
        """Take `compressed` from a factorisation that already holds all of the columns."""
        vars(self)["compressed"] = compressed


def read_only(values: np.ndarray) -> np.ndarray:
    values.flags.writeable = False
    return values


def triangular_factor(parts: list[np.ndarray], weights: np.ndarray | None) -> np.ndarray:
    """R of the QR factorisation of `parts` side by side, or the parts if they have few rows."""
    n, width = len(parts[0]), sum(part.shape[1] for part in parts)
    if n <= width or n * width <= _THREADED_SIZE:
        whole = np.hstack(parts) * (1 if weights is None else np.sqrt(weights)[:, None])
        return whole if n <= width else np.asarray(np.linalg.qr(whole, mode="r"))
    from scipy.linalg.lapack import dgeqrt
    from threadpoolctl import threadpool_limits

    step = max(4 * width, _BLOCK_BYTES // (8 * width))
    factor = np.empty((0, width))
    # On a busy machine BLAS's threads wait for one another at every column, which is far slower.
    with threadpool_limits(1, "blas"):
        for start in range(0, n, step):
            rows = [part[start : start + step] for part in parts]
            block = np.empty((len(factor) + len(rows[0]), width), order="F")
            block[: len(factor)] = factor
            np.concatenate(rows, axis=1, out=block[len(factor) :])
            if weights is not None:
                block[len(factor) :] *= np.sqrt(weights[start : start + step, None])
            factor = np.triu(dgeqrt(min(width, 32), block, overwrite_a=True)[0][:width])
    return factor
