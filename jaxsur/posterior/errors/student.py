"""Independent rows of normal or Student t errors, of which some cells may be unobserved.

Row t is N(0, Ω / λ_t), with λ_t = 1 or Gamma(ν / 2, ν / 2). The density integrates λ and the
unobserved cells out. Gibbs draws the cells only to update Ω, and moves ν and the size of Ω before
it draws λ, because conditioning on either augmentation would slow the chain.

`extra` holds Ω = T T', T = T0 A⁻¹, as the logs of A's diagonal and the entries below it, and then
log(ν - 1). With T0 at the mode, an inverse Wishart makes A Bartlett's factor, whose entries are
independent; all are scaled to be near standard normals.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsur.kernels._elementary import log, split
from jaxsur.kernels._small import (
    cholesky_last,
    dot_first,
    lower_last,
    outer_last,
    solve_lower_last,
    sum_first,
)
from jaxsur.kernels._variates import bartlett, gamma, normal
from jaxsur.posterior.errors.degrees_of_freedom import LEAST_DF, log_prior, ridge, slice_step
from jaxsur.posterior.errors.missing_patterns import PatternedRows, compress, padded, whiteners
from jaxsur.posterior.errors.normal import NormalErrors, log_wishart_integral
from jaxsur.posterior.errors.student_em import Estimate, RowEM
from jaxsur.posterior.errors.student_starts import other_fits
from jaxsur.posterior.standardise import Arrays, Standardised, Units

_FIRST_DF = 8.0
_DISCARDING_DF = 2.0
_SLICE_WIDTH = 8.0  # in posterior standard deviations


class MissingCells(NamedTuple):
    """The rows with cells to impute. Those cells hold their regressors and a response of zero."""

    rows: PatternedRows
    cells: Arrays  # (C,): indices into the flattened (m, rows)
    scales: Array  # (C,): from standard coordinates to the data's units


class Parameters(NamedTuple):
    root: Array  # (m, m, ...): T
    whitener: Array  # (m, m, P, ...)
    df: Array | None  # (...)


class RowState(NamedTuple):
    parameters: Parameters
    scales: Array | None  # (R,): λ
    imputed: Array | None  # (C,)


class RowErrors(NamedTuple):
    """An `Errors` that keeps the rows, since cross-products are not sufficient here."""

    rows: PatternedRows
    grams: Array  # (G, m, p + 1, m, p + 1): of the first G patterns, which `compress` has rotated
    masks: Array  # (m, P)
    counts: Array  # (P,)
    slots: Array  # as in `NormalErrors`
    positions: Array
    prior_df: Array
    prior_scale: Array
    df: Array | None  # ν, or its estimate; None for normal errors
    df_step: Array | None  # the unit of log(ν - 1) in `extra`; None unless ν is estimated
    centre: Array  # T0
    steps: Array  # (m (m + 1) / 2,): the units of A in `extra`
    constant: Array  # of the log density
    tail_df: Array  # see `Errors.tail`
    missing: MissingCells | None

    @classmethod
    def build(
        cls,
        data: Standardised,
        columns: np.ndarray,
        observed: np.ndarray,
        imputable: np.ndarray,
        weights: np.ndarray,
        prior_df: float,
        prior_scale: np.ndarray,
        *,
        student: bool,
        df: float | None = None,
    ) -> "RowErrors":
        """From unweighted columns (m, p + 1, n) in `data.units`, and masks of cells (n, m)."""
        m, width, _ = columns.shape
        masks, patterns, counts = _patterns(observed)
        columns, scale = columns * np.sqrt(weights), np.asarray(data.units.scale)
        missing: Any = None
        if (wanted := imputable.any(axis=1)).any():
            row, equation = np.nonzero(imputable[wanted])
            missing = MissingCells(
                PatternedRows(columns[..., wanted], patterns[wanted]),  # type: ignore[arg-type]
                equation * np.count_nonzero(wanted) + row,
                scale[equation] / np.sqrt(weights[wanted][row]),
            )
        columns *= observed.T[:, None]
        rows: Any = PatternedRows(columns, patterns)  # type: ignore[arg-type]
        grams = np.zeros((0, m, width, m, width))
        if not student:
            rows, grams = compress(columns, patterns, counts)
        positions = data.positions
        slots = np.full((m, width), len(positions))
        slots.flat[positions], slots[:, -1] = np.arange(len(positions)), len(positions) + 1

        estimated = student and df is None
        em = RowEM(rows.columns, rows.patterns, masks, counts, positions, prior_df, prior_scale)
        estimate = em.mode(_FIRST_DF if estimated else df, estimated)
        centre = np.linalg.cholesky(estimate.omega)
        together = observed.T.astype(np.float64) @ observed + max(prior_df, 1.0)
        steps = np.concatenate([2 * np.diag(together), together[np.tril_indices(m, -1)]]) ** -0.5
        seen = observed.sum(axis=0)
        constant = (
            observed.sum(axis=1) @ np.log(weights / (2 * math.pi)) / 2
            - seen @ np.log(scale)
            + m * math.log(2)
            - prior_df * np.log(np.diag(centre)).sum()
            + np.log(steps).sum()
            + (math.log(estimate.eta_sd) if estimated else 0.0)
        )
        if prior_scale.any():
            constant += prior_df / 2 * np.linalg.slogdet(prior_scale)[1]
            constant -= log_wishart_integral(prior_df, m)
        fields: dict[str, Any] = {
            "grams": grams,
            "masks": masks,
            "counts": counts,
            "slots": slots,
            "positions": positions,
            "prior_df": np.float64(prior_df),
            "prior_scale": np.asarray(prior_scale, np.float64),
            "df": np.float64(estimate.df) if student else None,
            "df_step": np.float64(estimate.eta_sd) if estimated else None,
            "centre": centre,
            "steps": steps,
            "constant": np.float64(constant),
            "tail_df": np.float64(np.min(seen - data.sizes) + prior_df - m + 1),
        }
        return cls(rows=rows, missing=missing, **fields)

    @property
    def guess(self) -> np.ndarray:
        return np.zeros(len(self.steps) + (self.df_step is not None))

    @property
    def tail(self) -> float:
        return float(self.tail_df)

    @property
    def footprint(self) -> int:
        m, _, rows = self.rows.columns.shape
        rows = max(rows, 0 if self.missing is None else len(self.missing.rows.patterns))
        return m * max(m, rows * (m if len(self.counts) > 1 else 1))

    def log_density(self, delta: Array, extra: Array) -> tuple[Array, Parameters]:
        m, size = len(self.masks), len(self.steps)
        entries = padded(self.steps, extra.ndim) * extra[:size]
        log_diagonal, below, df = entries[:m], entries[m:], self.df
        total = self.constant
        if df is not None and self.df_step is not None:
            eta = log(df - LEAST_DF) + self.df_step * extra[size]
            df = LEAST_DF + jnp.exp(eta)
            # Ω follows the ridge, so that its part of `extra` is nearly independent of ν.
            shift = (ridge(self.df, self._dimension) - ridge(df, self._dimension)) / 2
            log_diagonal, below = log_diagonal + shift, below * jnp.exp(shift)
            total += log_prior(eta) + (size - m) * shift
        elif df is not None:
            df = jnp.broadcast_to(df, delta.shape[1:])
        factor = lower_last(jnp.exp(log_diagonal), below)
        centre = jnp.broadcast_to(padded(self.centre, factor.ndim), factor.shape)
        root = solve_lower_last(centre, factor)
        # tr(S0 Ω⁻¹) = tr(A B A'), with B = T0⁻¹ S0 T0⁻ᵀ.
        inverse = solve_lower_last(jnp.eye(m, dtype=root.dtype), self.centre)
        half = jnp.einsum("ij...,jk->ik...", factor, inverse @ self.prior_scale @ inverse.T)
        powers = padded(self.prior_df - m + np.arange(1, m + 1), extra.ndim)
        total += sum_first(powers * log_diagonal) - sum_first(dot_first(half, factor)) / 2

        whitener, log_determinants = whiteners(root, self.masks)
        distances = self._distances(self.rows, whitener, self._residuals(self.rows, delta))
        total += jnp.tensordot(self.counts, log_determinants, 1) + self._log_kernel(distances, df)
        return total, Parameters(root, whitener, df)

    def complete(
        self,
        key: Array,
        delta: Array,
        extra: Array,
        reused: Parameters,
        units: Units,
        weighted: bool,
    ) -> dict[str, Array]:
        values = self.report(RowState(reused, None, self._impute(key, delta, reused)), units)
        return values | {"log_weight": jnp.zeros_like(extra[0])} if weighted else values

    def curvature(self, delta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self._em.curvature(delta, self._estimate)

    def as_normal(self) -> NormalErrors:
        """With unobserved errors at zero, and t rows weighted as they are at least squares."""
        em, (m, width) = self._em, self.slots.shape
        flat = em.columns.reshape(m * width, -1)
        weighted = flat * em.row_weights(np.zeros(len(em.positions)), self._estimate)
        gram = (weighted @ flat.T).reshape(m, width, m, width)
        gram[:, -1, :, -1] += em.prior_scale
        df = np.float64((em.masks @ em.counts).mean() + em.prior_df)
        return NormalErrors(gram, df, np.asarray(self.slots), em.positions, np.float64(0))

    def own_near(self, delta: np.ndarray) -> np.ndarray:
        start = self._estimate._replace(df=self._discarding_df)
        return self._extra(self._em.given(delta, start, self.df_step is not None))

    def joint_starts(self, delta: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """The other correlations that missing cells allow, and fits that discard other rows."""
        em, df = self._em, self._discarding_df
        starts = [
            (delta, self._extra(each)) for each in em.other_covariances(delta, self._estimate)
        ]
        if df is not None and len(delta):
            first = np.zeros(self.slots.shape)
            first.flat[em.positions] = delta
            observed, scale = em.masks[:, em.patterns], np.diag(em.prior_scale)
            for fit in other_fits(em.columns, observed, first[:, :-1], df, scale):
                other = np.pad(fit, ((0, 0), (0, 1))).ravel()[em.positions]
                starts.append((other, self.own_near(other)))
        return starts

    @property
    def _em(self) -> RowEM:
        columns, patterns, masks, counts, positions, scale = map(
            np.asarray, (*self.rows, self.masks, self.counts, self.positions, self.prior_scale)
        )
        return RowEM(columns, patterns, masks, counts, positions, float(self.prior_df), scale)

    @property
    def _estimate(self) -> Estimate:
        """In NumPy: Ω and ν where `extra` is zero."""
        centre = np.asarray(self.centre)
        return Estimate(centre @ centre.T, None if self.df is None else float(self.df))

    @property
    def _discarding_df(self) -> float | None:
        """ν if it is fixed, or else a value at which many rows can be discarded."""
        return self._estimate.df if self.df_step is None else _DISCARDING_DF

    def _extra(self, estimate: Estimate) -> np.ndarray:
        """In NumPy: `extra` at this Ω and ν."""
        factor = np.linalg.solve(np.linalg.cholesky(estimate.omega), np.asarray(self.centre))
        last = []
        if self.df is not None and self.df_step is not None and estimate.df is not None:
            em, df = self._em, float(self.df)
            dimension = em.masks.sum(0) @ em.counts / em.counts.sum()
            shift = ridge(df, dimension, np.log) - ridge(estimate.df, dimension, np.log)
            factor = factor * np.exp(-shift / 2)
            last = [math.log((estimate.df - LEAST_DF) / (df - LEAST_DF)) / float(self.df_step)]
        entries = np.append(np.log(np.diag(factor)), factor[np.tril_indices(len(factor), -1)])
        return np.append(entries / np.asarray(self.steps), last)

    def start(self, key: Array, delta: Array) -> RowState:
        z = normal(key, (2,), delta.dtype)
        root, df = self.centre * jnp.exp(z[0] / 2), self.df
        if df is not None and self.df_step is not None:
            df = LEAST_DF + (df - LEAST_DF) * jnp.exp(2 * self.df_step * z[1])
        scales = None if df is None else jnp.ones(self.rows.patterns.shape, delta.dtype)
        return self._state(Parameters(root, whiteners(root, self.masks)[0], df), scales)

    def state_at(self, key: Array, delta: Array, own: Array) -> RowState:
        return self.state_given(key, delta, self.log_density(delta, own)[1])

    def state_given(self, key: Array, delta: Array, parameters: Parameters) -> RowState:
        """λ is drawn given the rest, so that the rows which a mode discards stay discarded."""
        scales = None
        if parameters.df is not None:
            residuals = self._residuals(self.rows, delta)
            distances = self._distances(self.rows, parameters.whitener, residuals)
            scales = self._scales(key, self.rows, distances, parameters.df)
        return self._state(parameters, scales)

    def _state(self, parameters: Parameters, scales: Array | None) -> RowState:
        return RowState(
            parameters,
            scales,
            None if self.missing is None else jnp.zeros_like(self.missing.scales),
        )

    def update(self, key: Array, delta: Array, state: RowState) -> RowState:
        move_key, scale_key, fill_key, omega_key, impute_key = split(key, 5)
        root, whitener, df = state.parameters
        residuals, scales = self._residuals(self.rows, delta), None
        if df is not None:
            distances = self._distances(self.rows, whitener, residuals)
            df, factor = self._move_df_and_scale(move_key, distances, root, df)
            root, whitener = root * jnp.sqrt(factor), whitener / jnp.sqrt(factor)
            scales = self._scales(scale_key, self.rows, distances / factor, df)
            residuals *= jnp.sqrt(scales)
        if len(self.counts) > 1:
            residuals = self._fill(fill_key, root, whitener, residuals)
        products = self.prior_scale + residuals @ residuals.T
        factor = bartlett(omega_key, self.counts.sum() + self.prior_df, len(root), (), delta.dtype)
        root = solve_lower_last(cholesky_last(products), factor)
        parameters = Parameters(root, whiteners(root, self.masks)[0], df)
        return RowState(parameters, scales, self._impute(impute_key, delta, parameters))

    def gaussian(self, state: RowState) -> tuple[Array, Array]:
        """Given Ω and λ, with the unobserved cells integrated out."""
        m, width = self.slots.shape
        precisions = outer_last(state.parameters.whitener.swapaxes(0, 1))
        frequent = len(self.grams)
        by_pattern = jnp.moveaxis(precisions[..., :frequent], 2, 0)
        weighted = (self.grams * by_pattern[:, :, None, :, None]).sum(0)
        first = frequent * m * width
        rest = PatternedRows(self.rows.columns[..., first:], self.rows.patterns[first:])
        scaled = rest.columns if state.scales is None else rest.columns * state.scales
        if len(self.counts) == 1:
            products = jnp.einsum("iar,jbr->iajb", scaled, rest.columns)
            weighted += products * precisions[:, None]
        elif len(rest.patterns):
            partners = rest.by_row(precisions, 2)[:, :, None] * rest.columns
            weighted += jnp.einsum("iar,ijbr->iajb", scaled, partners)
        shift = weighted[..., -1].sum(-1).reshape(-1)
        precision = weighted.reshape(m * width, -1)
        return precision[self.positions[:, None], self.positions], shift[self.positions]

    def report(self, state: RowState, units: Units) -> dict[str, Array]:
        root, _, df = state.parameters
        values = {"omega": units.omega(outer_last(root))}
        if df is not None and self.df_step is not None:
            values["df"] = df
        if state.imputed is not None:
            values["imputed"] = state.imputed
        return values

    @property
    def _sizes(self) -> Array:
        """The number of equations that each pattern observes."""
        return self.masks.sum(0).astype(self.counts.dtype)

    @property
    def _dimension(self) -> Array:
        return self._sizes @ self.counts / self.counts.sum()

    def _residuals(self, rows: PatternedRows, delta: Array) -> Array:
        zero = jnp.zeros((1, *delta.shape[1:]), delta.dtype)
        return rows.residuals(jnp.concatenate([-delta, zero, zero + 1])[self.slots])

    def _distances(self, rows: PatternedRows, whitener: Array, residuals: Array) -> Array:
        white = rows.whiten(whitener, residuals)
        return dot_first(white, white)

    def _log_kernel(self, distances: Array, df: Array | None) -> Array:
        """The rows' log density, but for the determinants and the powers of 2π."""
        if df is None:
            return -jnp.tensordot(jnp.ones(len(distances), distances.dtype), distances, 1) / 2
        sizes = padded(self._sizes, distances.ndim)
        constants = lax.lgamma((df + sizes) / 2) - lax.lgamma(df / 2) - sizes / 2 * log(df / 2)
        terms = (df + self.rows.by_row(sizes, 0)) * log(1 + distances * (1 / df))
        # A product with ones is vectorised, where XLA's sum over a leading axis is not.
        ones = jnp.ones(len(terms), terms.dtype)
        return jnp.tensordot(self.counts, constants, 1) - jnp.tensordot(ones, terms, 1) / 2

    def _move_df_and_scale(
        self, key: Array, distances: Array, root: Array, df: Array
    ) -> tuple[Array, Array]:
        """A new ν, and a factor for Ω, with λ integrated out."""
        m, cells, dimension = len(root), self._sizes @ self.counts, self._dimension
        inverse = solve_lower_last(jnp.eye(m, dtype=root.dtype), root)
        trace = jnp.sum(inverse @ self.prior_scale * inverse)

        def move(now: tuple[Array, Array], turn: tuple[Array, Array]) -> tuple[Any, None]:
            (df, shift), (key, along_ridge) = now, turn

            def moved(step: Array) -> tuple[Array, Array]:
                if self.df_step is None:
                    return df, shift + step
                trial = jnp.where(along_ridge, LEAST_DF + (df - LEAST_DF) * jnp.exp(step), df)
                change = ridge(trial, dimension) - ridge(df, dimension)
                return trial, shift + jnp.where(along_ridge, change, step)

            def log_density(step: Array) -> Array:
                df, shift = moved(step)
                shrink = jnp.exp(-shift)
                powers = (cells + m * self.prior_df) * shift + trace * shrink
                prior = 0 if self.df_step is None else log_prior(log(df - LEAST_DF))
                return self._log_kernel(distances * shrink, df) - powers / 2 + prior

            sd = jnp.sqrt(2 * (df + dimension + 2) / (df * cells))
            if self.df_step is not None:
                sd = jnp.where(along_ridge, self.df_step, sd)
            return moved(slice_step(key, log_density, _SLICE_WIDTH * sd)), None

        # One loop makes both moves, so that the slice sampler is compiled once.
        turns = jnp.array([False] if self.df_step is None else [True, False])
        df, shift = lax.scan(move, (df, jnp.zeros_like(df)), (split(key, len(turns)), turns))[0]
        return df, jnp.exp(shift)

    def _scales(self, key: Array, rows: PatternedRows, distances: Array, df: Array) -> Array:
        """λ ~ Gamma((ν + d) / 2, (ν + e'Ω⁻¹e) / 2), for each row's d observed errors e."""
        sizes = rows.by_row(padded(self._sizes, distances.ndim), 0)
        return 2 * gamma(key, (df + sizes) / 2, distances.shape) / (df + distances)

    def _fill(self, key: Array, root: Array, whitener: Array, residuals: Array) -> Array:
        """Rows with the cross-products of all n rows of errors, the unobserved ones drawn."""
        keys = split(key, 1 + len(self.grams))
        m, width = self.slots.shape
        rows, noise = self.rows, normal(keys[0], residuals.shape, residuals.dtype)
        if frequent := len(self.grams):
            # The rows that rotation emptied have noise still: Bartlett's factor is its root.
            factors = jax.vmap(lambda key, df: bartlett(key, df, m, (), noise.dtype))(
                keys[1:], self.counts[:frequent] - m * width
            )
            noise = jnp.hstack([noise, factors.reshape(-1, m).T])
            residuals = jnp.pad(residuals, ((0, 0), (0, frequent * m)))
            spare = np.repeat(np.arange(frequent), m)
            rows = rows._replace(patterns=jnp.concatenate([rows.patterns, spare]))
        filled = rows.fill(root, whitener, residuals, noise)
        return jnp.where(rows.by_row(self.masks, 1), residuals, filled)

    def _impute(self, key: Array, delta: Array, parameters: Parameters) -> Array | None:
        """The missing responses, given the parameters and the rest of their rows."""
        if self.missing is None:
            return None
        scale_key, noise_key = split(key, 2)
        (root, whitener, df), (rows, cells, scales) = parameters, self.missing
        residuals = self._residuals(rows, delta)
        noise = normal(noise_key, residuals.shape, residuals.dtype)
        if df is not None:
            distances = self._distances(rows, whitener, residuals)
            noise /= jnp.sqrt(self._scales(scale_key, rows, distances, df))
        responses = rows.fill(root, whitener, residuals, noise) - residuals
        return padded(scales, delta.ndim) * responses.reshape(-1, *delta.shape[1:])[cells]


def _patterns(observed: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The distinct rows (m, P) of a mask, the most frequent first; each row's; and their counts."""
    packed = np.ascontiguousarray(np.packbits(observed, axis=1))
    _, first, codes, counts = np.unique(
        packed.view(f"V{packed.shape[1]}").ravel(), True, True, True
    )
    order = np.argsort(-counts, kind="stable")
    masks, counts = observed[first[order]].T, counts[order].astype(np.float64)
    if len(order) == 1 and not masks.all():
        # A lone pattern is taken to be complete, but a training sample can lack an equation.
        masks, counts = np.hstack([masks, np.ones_like(masks)]), np.append(counts, 0.0)
    return masks, np.argsort(order)[codes], counts
