"""Rotations that obey signs and zeros (Arias, Rubio-Ramírez and Waggoner 2018).

With Ω = P P', a shock's impact is P q for a column q of an orthogonal Q, and each restriction is
on a linear function of q. Only the restricted columns are drawn.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsur import kernels
from jaxsur.runtime.programs import call

DRAWS, ROTATIONS = 256, 128  # of one call, so that one program serves any number of either
_TOGETHER = 8  # draws whose rotations stay in the cache


def search(
    seed: Sequence[int],
    positions: np.ndarray,
    signs: Sequence[np.ndarray],
    zeros: Sequence[np.ndarray],
    rotations: int,
) -> tuple[np.ndarray, np.ndarray]:
    """For up to `DRAWS` draws, how many `rotations` are accepted, and the first (draws, m, shocks).

    Shock j needs signs[j] q > 0 and zeros[j] q = 0, for arrays (draws, restrictions, m); the rows
    of zeros[j] are orthonormal. A draw's rotations depend only on the seed and its position.
    """
    n, m = len(positions), signs[0].shape[-1]
    padded = np.minimum(np.arange(DRAWS), n - 1)
    rows = jax.tree.map(lambda each: each[padded], (positions, tuple(signs), tuple(zeros)))
    counts, first = np.zeros(n, int), np.zeros((n, m, len(signs)))
    for done in range(0, rotations, ROTATIONS):
        state = np.random.SeedSequence([*seed, done]).generate_state(2)
        more, found = call(_batch, (), state, np.int64(rotations - done), *rows)
        first[counts == 0] = found[:n][counts == 0]
        counts += more[:n]
    return counts, first


def _batch(
    state: Array, wanted: Array, positions: Array, signs: Sequence[Array], zeros: Sequence[Array]
) -> tuple[Array, Array]:
    key = jax.random.wrap_key_data(state)

    def one(draw: tuple[Array, Sequence[Array], Sequence[Array]]) -> tuple[Array, Array]:
        columns, accepted = _candidates(jax.random.fold_in(key, draw[0]), *draw[1:])
        accepted &= jnp.arange(ROTATIONS) < wanted
        return accepted.sum(), jnp.stack([q[:, accepted.argmax()] for q in columns], axis=1)

    return lax.map(one, (positions, signs, zeros), batch_size=_TOGETHER)  # type: ignore[no-any-return]


def _candidates(
    key: Array, signs: Sequence[Array], zeros: Sequence[Array]
) -> tuple[list[Array], Array]:
    """Each shock's columns (m, ROTATIONS), and which rotations obey all the signs.

    A column is uniform on the sphere that its zeros and the earlier columns leave. Since -q is as
    probable as q, one with all its signs wrong is turned round, which doubles the share accepted.
    """
    normals = kernels.normal(key, (len(signs), signs[0].shape[-1], ROTATIONS))
    columns: list[Array] = []
    accepted = jnp.ones(ROTATIONS, bool)
    for normal, positive, zero in zip(normals, signs, zeros, strict=True):
        basis = columns
        if len(zero):
            basis = []
            for earlier in columns:
                basis.append(_unit_residual(earlier, zero, basis))
        q = _unit_residual(normal, zero, basis)
        responses = positive @ q
        right, wrong = (responses > 0).all(axis=0), (responses < 0).all(axis=0)
        accepted &= right | wrong
        columns.append(jnp.where(wrong, -q, q))
    return columns, accepted


def _unit_residual(vectors: Array, rows: Array, basis: Sequence[Array]) -> Array:
    """Gram-Schmidt, against `rows` that all vectors (m, ROTATIONS) share and a basis of each."""
    if len(rows):
        vectors -= rows.T @ (rows @ vectors)
    for each in basis:
        vectors -= each * (each * vectors).sum(axis=0)
    return vectors * lax.rsqrt((vectors * vectors).sum(axis=0))
