"""Chib and Greenberg's (1995) three-stage prior."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from jaxsur._words import counted
from jaxsur.errors import SpecificationError, _suggest
from jaxsur.posterior.constraints import Constraints
from jaxsur.posterior.priors.hierarchical import Affine, HierarchicalPrior
from jaxsur.posterior.standardise import Standardised
from jaxsur.priors._base import Prior, Resolved, given
from jaxsur.priors._covariance import describe_covariance, resolve_covariance
from jaxsur.priors._default import Weak
from jaxsur.priors._values import (
    Values,
    describe,
    freeze,
    freeze_fields,
    freeze_matrix,
    is_matrix,
    matrix_over_labels,
    over_labels,
)
from jaxsur.spec.arguments import real
from jaxsur.spec.design import Design

_DEFAULT_TAU2 = (4.0, 2.0)  # a mean of one, and a posterior variance however little is pooled


class Stages(NamedTuple):
    """The prior's matrices for one data set, in the data's units."""

    pooled: np.ndarray  # the positions in β of the rows of A0
    terms: tuple[str, ...]  # of β0
    means: tuple[str, ...]  # of μ
    a0: np.ndarray
    a1: np.ndarray
    b0: np.ndarray
    b1: np.ndarray
    mu0: np.ndarray
    m0: np.ndarray | None


@dataclass(frozen=True, repr=False)
class Hierarchical(Prior):
    """Pool coefficients across equations: β ~ N(A0 β0, B0), β0 ~ N(A1 μ, B1), μ ~ N(mu0, M0).

    `Hierarchical()` draws each term that equations share towards a common value in β0, as far as
    the data allow; `pool` names some of them instead. The other coefficients get the prior of
    `Weak`, given the pooled ones. Every default is proper and scaled to the data.

    - `A0` (K, q) replaces `pool`. `A1` (q, r) defaults to the identity.
    - The second stage's covariance is τ² `B0`, with τ² inverse gamma (ν/2, δ/2) for
      `tau2=(ν, δ)`. Given `tau2`, `B0` defaults to the identity. Otherwise `tau2` is (4, 2) and
      `B0` is "scaled": each term's typical squared standard error.
    - With `B0_df` it is instead inverse Wishart with scale `B0`.
    - `B1` is fixed, or with `B1_df` the scale of an inverse Wishart. μ is `mu0` unless `M0` is set.
    - `df` and `scale` give Ω an inverse Wishart prior instead of Jeffreys's.

    A covariance is a number, a diagonal, a matrix, or a diagonal by term.

    >>> jaxsur.priors.Hierarchical("income", tau2=(4, 1))
    Hierarchical(pool=('income',), tau2=(4.0, 1.0))
    """

    pool: Sequence[str] | None = None
    _: KW_ONLY
    tau2: tuple[float, float] | None = None
    A0: Any = None
    B0: Values | None = None
    B0_df: float | None = None
    A1: Any = None
    B1: Values | None = None
    B1_df: float | None = None
    mu0: Values | None = None
    M0: Values | None = None
    df: float | None = None
    scale: Values | None = None

    def __post_init__(self) -> None:
        if self.pool is not None and self.A0 is not None:
            raise SpecificationError("pool and A0 both say what to pool; give only one.")
        if self.tau2 is not None and self.B0_df is not None:
            raise SpecificationError(
                "tau2 and B0_df are two priors on the same covariance; give only one."
            )
        freeze_fields(self, **dict.fromkeys(given(self), _checked))

    def __repr__(self) -> str:
        return f"Hierarchical({', '.join(f'{k}={v!r}' for k, v in given(self).items())})"

    @property
    def _tau2(self) -> tuple[float, float]:
        return self.tau2 or _DEFAULT_TAU2

    @property
    def _scaled(self) -> bool:
        return isinstance(self.B0, str) or (self.B0 is None and self.tau2 is None)

    def _second_stage(self, design: Design) -> tuple[np.ndarray, np.ndarray, tuple[str, ...]]:
        """The pooled coefficients, their rows of A0 and the names of its columns."""
        terms = [term for equation in design.terms for term in equation]
        if self.A0 is not None:
            a0 = _loadings("A0", self.A0, len(terms), "coefficients")
            sizes = np.linalg.norm(a0, axis=0)
            if not sizes.all() or np.linalg.matrix_rank(a0 / sizes) < len(sizes):
                raise SpecificationError("The columns of A0 are linearly dependent; drop some.")
            return np.arange(len(terms)), a0, tuple(map(str, range(len(sizes))))
        counts = Counter(terms)
        shared = tuple(term for term, count in counts.items() if count > 1)
        if not shared:
            raise SpecificationError(
                "No term appears in two equations, so there is nothing to pool. Use the same "
                "names, as SUR.from_panel does, or say what belongs together with A0."
            )
        for term in self.pool or ():
            if term not in shared:
                cause = "only one equation has" if term in counts else "no equation has"
                hint = _suggest(term, shared, "shared terms")
                raise SpecificationError(f"pool names {term!r}, which {cause}. {hint}")
        chosen = tuple(term for term in shared if self.pool is None or term in self.pool)
        a0 = np.array([[term == column for column in chosen] for term in terms], float)
        pooled = np.flatnonzero(a0.any(axis=1))
        return pooled, a0[pooled], chosen

    def _stages(self, design: Design, data: Standardised) -> Stages:
        pooled, a0, terms = self._second_stage(design)
        k, q = a0.shape
        transform = np.asarray(data.units.transform)[pooled]
        errors = np.linalg.norm(transform, axis=1)
        if self.A0 is None:
            errors = np.exp(a0 @ (np.log(errors) @ a0 / a0.sum(0)))
        b0 = np.diag(errors**2 * _implied_df("B0", self.B0_df, k, "pooled coefficients"))
        if not self._scaled:
            value = 1.0 if self.B0 is None else self.B0
            every = design.coefficient_names
            if isinstance(value, Mapping):
                every = tuple(term for equation in design.terms for term in equation)
            b0 = matrix_over_labels("B0", value, [every[i] for i in pooled], "pooled coefficients")

        # By default β0 may lie wherever the weak prior lets the coefficients that it governs lie.
        weak = _weak(design, data)
        inverse_sd = np.diag(weak.matrix)
        centre = np.asarray(data.units.centre)[pooled] - transform @ (weak.offset / inverse_sd)
        a1, means = np.eye(q), terms
        if self.A1 is not None:
            a1 = _loadings("A1", self.A1, q, "elements of beta0")
            means = tuple(map(str, range(a1.shape[1])))
        average = np.linalg.pinv(a0)
        mu0 = np.linalg.pinv(a1) @ average @ centre
        if self.mu0 is not None:
            mu0 = over_labels("mu0", self.mu0, means, "elements of mu")
        distance = np.linalg.norm(transform / inverse_sd, axis=1) + np.abs(centre - a0 @ a1 @ mu0)
        t_df = _implied_df("B1", self.B1_df, q, "elements of beta0")
        b1 = np.diag((np.abs(average) @ distance) ** 2 * t_df)
        if self.B1 is not None:
            b1 = matrix_over_labels("B1", self.B1, terms, "elements of beta0")
        m0 = None if self.M0 is None else matrix_over_labels("M0", self.M0, means, "elements of mu")
        return Stages(pooled, terms, means, a0, a1, b0, b1, mu0, m0)

    def _resolve(self, design: Design, data: Standardised) -> Resolved:
        stages = self._stages(design, data)
        k, q = stages.a0.shape
        centre, transform = np.asarray(data.units.centre), np.asarray(data.units.transform)
        whiten = np.linalg.inv(np.linalg.cholesky(stages.b0))
        mean = stages.a1 @ stages.mu0
        white = Affine(whiten, -whiten @ stages.a0 @ mean)
        white = white.after(Affine(transform[stages.pooled], centre[stages.pooled]))
        basis, triangle = np.linalg.qr(whiten @ stages.a0, mode="complete")
        eta_root = np.linalg.cholesky(stages.b1)
        left, eta_loadings, right = np.linalg.svd(triangle[:q] @ eta_root)
        fixed = np.zeros((len(stages.mu0), 0))
        mu_root = fixed if stages.m0 is None else np.linalg.cholesky(stages.m0)

        # These directions of the whitened weak prior are its conditional given what is pooled.
        weak = _weak(design, data)
        unpooled = np.linalg.qr(
            weak.matrix @ np.delete(np.linalg.inv(transform), stages.pooled, 1)
        )[0]
        contrasts, common = _rotate(basis[:, q:], white), _rotate(basis[:, :q] @ left, white)
        parts = (contrasts, common, _rotate(unpooled, weak))

        maps = {"beta0": Affine(np.hstack([eta_root @ right.T, stages.a1 @ mu_root]), mean)}
        reported: dict[str, Mapping[str, Sequence[str]]] = {"beta0": {"term": stages.terms}}
        if stages.m0 is not None:
            maps["mu"] = Affine(np.pad(mu_root, ((0, 0), (q, 0))), stages.mu0)
            reported["mu"] = {"term" if self.A1 is None else "mu_element": stages.means}
        gammas = [(self._tau2[0] / 2, self._tau2[1] / 2)]
        if self.B1_df is not None:
            gammas.append(((self.B1_df - q + 1) / 2, 0.5))
        if self.B0_df is not None:
            gammas[0] = ((self.B0_df - k + 1) / 2, 0.5)
        else:
            maps["tau2"], reported["tau2"] = Affine(np.eye(1, len(gammas)), np.zeros(1)), {}
        loadings = left.T @ triangle[:q] @ stages.a1 @ mu_root
        prior = HierarchicalPrior.build(parts, eta_loadings, loadings, gammas, maps, data.equations)
        df, scale, cautions = resolve_covariance(self.df, self.scale, design, data)
        if self.B0_df is None and self._tau2[0] + k - q <= 4:
            cautions += (
                "Few coefficients are pooled, so the posterior of tau2 has a heavy tail. Rely on "
                "its quantiles, or give tau2 more degrees of freedom.",
            )
        return Resolved(prior, df, scale, reported=reported, cautions=cautions)

    def _restricted(self, resolved: Resolved, limits: Constraints | None) -> HierarchicalPrior:
        prior = cast(HierarchicalPrior, resolved.coefficients)
        return prior if limits is None else prior.within(limits)

    def _describe(self) -> str:
        what = "by A0" if self.A0 is not None else ", ".join(self.pool or ["shared terms"])
        b0 = "squared standard errors" if self._scaled else describe(self.B0 or 1.0)
        if self.B0_df is None:
            second = f"B0 = τ² times {b0}, τ² ~ IG({self._tau2[0]:g}/2, {self._tau2[1]:g}/2)"
        else:
            second = f"B0 ~ IW({self.B0_df:g}, {b0})"
        b1 = "from the data" if self.B1 is None else describe(self.B1)
        third = f"B1 {b1}" if self.B1_df is None else f"B1 ~ IW({self.B1_df:g}, {b1})"
        mu0 = "from the data" if self.mu0 is None else describe(self.mu0)
        fourth = f"μ {mu0}" if self.M0 is None else f"μ ~ N({mu0}, {describe(self.M0)})"
        omega = describe_covariance(self.df, self.scale)
        return f"Hierarchical (pooling {what}; {second}; {third}; {fourth}); {omega}"


def _checked(name: str, value: Any) -> Any:
    """An argument as plain data that cannot change."""
    if name == "pool":
        several = isinstance(value, Iterable) and not isinstance(value, str)
        terms = tuple(value) if several else (value,)
        if not terms or not all(isinstance(term, str) for term in terms):
            raise SpecificationError(f"pool must name terms, such as ['value'], not {value!r}.")
        return tuple(dict.fromkeys(terms))
    if name == "tau2":
        if not isinstance(value, tuple | list | np.ndarray) or np.shape(value) != (2,):
            raise SpecificationError(
                f"tau2 must be a pair (ν, δ), for an inverse gamma (ν/2, δ/2), not {value!r}."
            )
        return freeze(name, value, positive=True)
    if name in ("A0", "A1"):
        if isinstance(value, pd.DataFrame):
            raise SpecificationError(f"{name} is read by position; pass it as an array, in order.")
        if not is_matrix(matrix := freeze(name, value, axes=2)):
            raise SpecificationError(f"{name} must be a matrix, not {value!r}.")
        return matrix
    if name == "B0" and isinstance(value, str) and value == "scaled":
        return value
    if name.endswith("df"):
        return real(name, value, above=0)
    return freeze(name, value) if name == "mu0" else freeze_matrix(name, value)


def _weak(design: Design, data: Standardised) -> Affine:
    """From δ to standard normals under the weak prior; its matrix is diagonal."""
    prior = Weak()._resolve(design, data).coefficients
    gradient, precision = prior.curvature(np.zeros(sum(data.sizes)))
    root = np.sqrt(np.diag(precision))
    return Affine(np.diag(root), -gradient / root)


def _rotate(basis: np.ndarray, inner: Affine) -> Affine:
    return Affine(basis.T @ inner.matrix, basis.T @ inner.offset)


def _implied_df(name: str, df: float | None, size: int, noun: str) -> float:
    """The degrees of freedom of the t that an inverse Wishart implies; one if there is none."""
    if df is not None and df <= size - 1:
        raise SpecificationError(
            f"With {size} {noun}, {name}_df must be greater than {size - 1}, not {df:g}."
        )
    return 1.0 if df is None else df - size + 1


def _loadings(name: str, value: Any, rows: int, noun: str) -> np.ndarray:
    if len(value) != rows:
        raise SpecificationError(
            f"{name} has {counted(len(value), 'row')}, but the model has {rows} {noun}. Give a row "
            "for each, in order."
        )
    return np.array(value)
