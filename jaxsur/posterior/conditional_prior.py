"""What a prior adds to the GLS steps of `conditional_coordinates`, given Γ and `hyper`."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsur.kernels._elementary import log
from jaxsur.kernels._small import diagonal_last, dot_first, outer_last, sum_first
from jaxsur.posterior.errors.normal import NormalErrors
from jaxsur.posterior.priors.invariant import InvariantPrior, affine, inverse_root, submatrices
from jaxsur.posterior.standardise import Arrays

_ORTHOGONAL = 1e-8
Metric = tuple[Array, Array]  # Ω̂⁻¹ (m, m, draws), and 1 / s (H + 1, draws)


class FixedPrecision(NamedTuple):
    """A normal density exp(b'δ - δ'Pδ / 2), along k inner directions."""

    precision: Arrays  # (k, k)
    scores: Arrays  # (k, K + 1): from (δ, 1) to the gradient

    @classmethod
    def build(cls, precision: np.ndarray, shift: np.ndarray, inner: np.ndarray) -> "FixedPrecision":
        return cls(inner.T @ precision @ inner, inner.T @ np.column_stack([-precision, shift]))

    def metric(self, delta: Array, hyper: Array) -> None:
        return None

    def curvature(self, delta: Array, metric: None) -> tuple[Array, Array]:
        """The gradient (k, draws) and the precision (k, k, 1)."""
        return affine(self.scores, delta), self.precision[..., None]


class LearnedPrecision(NamedTuple):
    """The same for an `InvariantPrior`, whose exponent is -Σ_l D_l Ω̂⁻¹ D_l' / 2 s_l."""

    prior: InvariantPrior
    moves: Arrays  # (k, m, L): of D
    precisions: Arrays  # (k, k, H + 1, m, m): the multipliers of Ω̂⁻¹ / s

    @classmethod
    def build(cls, prior: InvariantPrior, inner: np.ndarray) -> "LearnedPrecision":
        moves = (prior.effects[..., :-1] @ inner).T
        products = np.einsum("ail,lh,bjl->abhij", moves, prior.groups, moves, optimize=True)
        return cls(prior, moves, products)

    def metric(self, delta: Array, hyper: Array) -> Metric:
        return self.prior.metric(delta), jnp.exp(-self.prior.log_strengths(hyper))

    def curvature(self, delta: Array, metric: Metric) -> tuple[Array, Array]:
        inverse, tightness = metric
        pull = _times(inverse, affine(self.prior.effects, delta)) * (self.prior.groups @ tightness)
        precision = jnp.tensordot(self.precisions, tightness[:, None, None] * inverse, 3)
        return -jnp.tensordot(self.moves, pull, 2), precision


def _times(matrix: Array, rows: Array) -> Array:
    """Each row of (R, m, draws) times a symmetric matrix (m, m, draws), as (m, R, draws)."""
    return dot_first(matrix[:, :, None], rows.swapaxes(0, 1)[:, None])


class SeparateRows(NamedTuple):
    """Rows of D whose variables are orthogonal to all others, and that no restriction touches.

    Given Γ, Ω and s each is independent of the rest, with the precision (Ω⁻¹ + Ω̂⁻¹ / s)[P, P] on
    its equations P. So R variables cost R factorisations of order m, and not one of order mR.
    """

    moves: Arrays  # (K, m, R): of δ
    effects: Arrays  # (R, m, K + 1): the rows of D
    scores: Arrays  # (R, m, K + 1): each variable's products with the errors
    groups: Arrays  # (R, H + 1)
    masks: Arrays  # (m, R)
    slots: Arrays  # (m, R): each element's place among the normals

    @classmethod
    def find(
        cls, prior: InvariantPrior, errors: NormalErrors, held: np.ndarray
    ) -> "SeparateRows | None":
        """Those that move none of the functions `held` (any, K) of δ, if there are any."""
        masks, count = prior.masks @ prior.patterns.T > 0, len(prior.centre)
        lift = errors.multiplier_map()
        # Each row's variable, as a combination of the columns of the first equation that has it.
        first = prior.effect_moves[:, np.arange(masks.shape[1]), masks.argmax(0)]
        variables = -lift[..., :-1] @ first
        products = np.tensordot(variables, errors.gram, ((0, 1), (0, 1)))
        overlaps = np.tensordot(products, variables, 2)
        cells = prior.patterns.argmax(1) * prior.groups.shape[1] + prior.groups.argmax(1)
        rotations = []
        for own in cells == np.unique(cells)[:, None]:
            moved = (held @ prior.effect_moves.reshape(count, -1)).reshape(-1, *masks.T.shape)
            moved = moved[:, own].swapaxes(1, 2).reshape(-1, own.sum())
            _, singular, right = np.linalg.svd(
                np.vstack([(overlaps - np.eye(len(own)))[:, own], moved]), full_matrices=False
            )
            rotations.append(right[singular < _ORTHOGONAL] @ np.eye(len(own))[own])
        if not len(rotation := np.vstack([np.zeros((0, len(cells))), *rotations])):
            return None
        masks = masks @ rotation.T**2 > 0.5
        return cls(
            prior.effect_moves.swapaxes(1, 2) @ rotation.T,
            np.tensordot(rotation, prior.effects, 1),
            (np.tensordot(rotation, products, 1).swapaxes(0, 1) @ lift).swapaxes(0, 1),
            rotation**2 @ prior.groups,
            masks,
            np.maximum(np.cumsum(masks) - 1, 0).reshape(masks.shape),
        )

    def step(
        self, delta: Array, inverse: Array, metric: Metric, z: Array
    ) -> tuple[Array, Array, Array]:
        """For Ω⁻¹ = `inverse`: the move of δ to the conditional mean plus L⁻ᵀz, and log |L⁻¹|.

        The last result is what the rows' conditional variance adds to U'U on average.
        """
        tightness, used = self.groups @ metric[1], self.masks[..., None]
        gradient = _times(inverse, affine(self.scores, delta))
        gradient -= tightness * _times(metric[0], affine(self.effects, delta))
        precision = inverse[:, :, None] + tightness * metric[0][:, :, None]
        whitener = inverse_root(submatrices(precision, self.masks))
        log_jacobian = sum_first(log(diagonal_last(whitener))).sum(0)
        whitener *= used
        white = dot_first(whitener.swapaxes(0, 1), gradient[:, None]) + z[self.slots]
        move = jnp.tensordot(self.moves, dot_first(whitener, white[:, None]), 2)
        return move, log_jacobian, outer_last(whitener.swapaxes(0, 1)).sum(2)
