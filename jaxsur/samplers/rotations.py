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
from jaxsur.kernels._elementary import open_uniform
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
    """For up to `DRAWS` draws, how many `rotations` are accepted, and one (draws, m, shocks).

    Shock j needs signs[j] q > 0 and zeros[j] q = 0, for arrays (draws, restrictions, m); the rows
    of zeros[j] are orthonormal. A draw's rotations depend only on the seed and its position.

    Normal variates are the main cost, so without zeros all draws share their candidates, and each
    turns them by a uniform rotation of its own. Whatever the candidates, the draws are then
    independent and each rotation is uniform, provided that the one kept is chosen at random.
    """
    n, m = len(positions), signs[0].shape[-1]
    turn = np.eye(m) if any(each.size for each in zeros) else _uniform_rotations(seed, positions, m)
    padded = np.minimum(np.arange(DRAWS), n - 1)
    given = positions, [each @ turn for each in signs], list(zeros)
    rows = jax.tree.map(lambda each: each[padded], given)
    counts, best, kept = np.zeros(n, int), np.zeros(n), np.zeros((n, m, len(signs)))
    for done in range(0, rotations, ROTATIONS):
        state = np.random.SeedSequence([*seed, 1, done]).generate_state(2)
        result = call(_batch, (), state, np.int64(rotations - done), *rows)
        more, lots, found = (each[:n] for each in result)
        kept[lots > best] = found[lots > best]
        counts, best = counts + more, np.maximum(best, lots)
    return counts, turn @ kept


def _uniform_rotations(seed: Sequence[int], positions: np.ndarray, m: int) -> np.ndarray:
    normals = [np.random.default_rng([*seed, 2, at]).standard_normal((m, m)) for at in positions]
    q, r = np.linalg.qr(np.array(normals))
    return np.asarray(q * np.sign(r.diagonal(0, 1, 2))[:, None])


def _batch(
    state: Array, wanted: Array, positions: Array, signs: Sequence[Array], zeros: Sequence[Array]
) -> tuple[Array, ...]:
    """Each draw's number accepted, the highest of their random lots, and the rotation with it."""
    key, own = jax.random.split(jax.random.wrap_key_data(state))
    m, free = signs[0].shape[-1], not any(each.size for each in zeros)
    shared = _candidates(key, [each[0] for each in zeros], m) if free else None

    def one(draw: tuple[Array, Sequence[Array], Sequence[Array]]) -> tuple[Array, ...]:
        position, positive, zero = draw
        columns = shared or _candidates(jax.random.fold_in(key, position), zero, m)
        accepted, flips = jnp.arange(ROTATIONS) < wanted, []
        for rows, q in zip(positive, columns, strict=True):
            # -q is as probable as q, so a column whose signs are all wrong is turned round.
            agreement = jnp.sign(rows @ q).sum(axis=0)
            accepted &= jnp.abs(agreement) == len(rows)
            flips.append(jnp.sign(agreement))
        lots = open_uniform(jax.random.fold_in(own, position), (ROTATIONS,), jnp.float32) * accepted
        at = lots.argmax()
        kept = [q[:, at] * flip[at] for q, flip in zip(columns, flips, strict=True)]
        return accepted.sum(), lots[at], jnp.stack(kept, axis=1)

    return tuple(lax.map(one, (positions, signs, zeros), batch_size=_TOGETHER))


def _candidates(key: Array, zeros: Sequence[Array], m: int) -> list[Array]:
    """Columns (m, ROTATIONS), each uniform on the sphere that its zeros and earlier ones leave."""
    columns: list[Array] = []
    for normal, zero in zip(kernels.normal(key, (len(zeros), m, ROTATIONS)), zeros, strict=True):
        basis = columns
        if len(zero):
            basis = []
            for earlier in columns:
                basis.append(_unit_residual(earlier, zero, basis))
        columns.append(_unit_residual(normal, zero, basis))
    return columns


def _unit_residual(vectors: Array, rows: Array, basis: Sequence[Array]) -> Array:
    """Gram-Schmidt, against `rows` that all vectors (m, ROTATIONS) share and a basis of each."""
    if len(rows):
        vectors -= rows.T @ (rows @ vectors)
    for each in basis:
        vectors -= each * (each * vectors).sum(axis=0)
    return vectors * lax.rsqrt((vectors * vectors).sum(axis=0))
