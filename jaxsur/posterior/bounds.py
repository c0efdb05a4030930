"""Smooth one-to-one maps from unconstrained vectors onto the set that inequalities allow."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsur.posterior.standardise import Arrays, trailing

_MARGIN = 1e-8  # of a posterior sd, kept from each bound so that rounding never crosses it
_UNBOUNDED = 1e12


class Box(NamedTuple):
    """For independent directions: low + softplus(z) - softplus(z - width).

    This is linear far from the bounds, and turns both a narrow interval and a far tail into a
    logistic density, which a t follows well. A bound on one side alone has a huge width.
    """

    low: Arrays  # (r,)
    width: Arrays  # (r,)
    inverse: Arrays  # (r, r): from the scaled directions back to the coordinates
    log_constant: Arrays

    def transform(self, z: Array) -> tuple[Array, Array]:
        """The points, (r, ...), and the log Jacobian."""
        above, beyond = jax.nn.softplus(z), jax.nn.softplus(z - trailing(self.width, z))
        points = self.inverse @ (trailing(self.low, z) + above - beyond)
        return points, self.log_constant + (z - above - beyond).sum(0)


class Star(NamedTuple):
    """For any polytope: centre + root · z tanh(t) / t, where z / t lies on the boundary."""

    centre: Arrays  # (r,)
    root: Arrays  # (r, r)
    rates: Arrays  # (q, r): the share of each slack that a unit step uses
    log_constant: Arrays

    def transform(self, z: Array) -> tuple[Array, Array]:
        t = jnp.maximum((self.rates @ z).max(0), 1e-9)
        shrinkage = jnp.tanh(t) / t
        log_slope = 2 * (np.log(2) - t - jax.nn.softplus(-2 * t))
        points = trailing(self.centre, z) + (self.root @ z) * shrinkage
        return points, self.log_constant + log_slope + (len(z) - 1) * jnp.log(shrinkage)


def distinct_directions(rows: np.ndarray) -> np.ndarray:
    """The unit rows, less each that is the opposite of an earlier one."""
    opposite = np.linalg.norm(rows[:, None] + rows, axis=2) < 1e-12
    return rows[~np.tril(opposite).any(axis=1)]


def fit_bounds(
    rows: np.ndarray, floors: np.ndarray, centre: np.ndarray, root: np.ndarray
) -> tuple[Box | Star, np.ndarray, np.ndarray]:
    """A map for a density near N(centre, root · root'), and that normal's image under it."""
    r, slack = len(centre), rows @ centre - floors
    directions = distinct_directions(rows)
    if len(directions) > r:
        rates = -(rows @ root) / (slack * (1 - _MARGIN))[:, None]
        return Star(centre, root, rates, np.linalg.slogdet(root)[1]), np.zeros(r), np.eye(r)

    def distance(sign: int) -> np.ndarray:
        same = np.linalg.norm(sign * directions[:, None] - rows, axis=2) < 1e-12
        return np.minimum(np.where(same, slack, np.inf).min(1) / scale, _UNBOUNDED) - _MARGIN

    scale = np.linalg.norm(directions @ root, axis=1)
    below, above = distance(1), distance(-1)
    scaled = directions / scale[:, None]
    constant = np.log(-np.expm1(-below - above)).sum() - np.linalg.slogdet(scaled)[1]
    box = Box(scaled @ centre - below, below + above, np.linalg.inv(scaled), constant)
    z = below + np.log(np.expm1(-below) / np.expm1(-above))
    slope = np.expm1(-below) * np.expm1(-above) / -np.expm1(-below - above)
    return box, z, np.linalg.cholesky((image := scaled @ root / slope[:, None]) @ image.T)
