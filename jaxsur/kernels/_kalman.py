"""The Kalman filter, smoother and simulation smoother, one observation at a time.

`forward` and `backward` are Durbin and Koopman's (2012, section 6.4) recursions, with the draws
on the last axis. The public kernels and `TVP` run them, and differ in how they hold the states'
covariance P. `CovarianceForm` holds P, which costs least and suits whitened, well-scaled data.
`_RootForm` holds a root of P, so any covariance may be huge or singular.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsur.kernels._dense import ROUNDING, lq
from jaxsur.kernels._elementary import log, split
from jaxsur.kernels._settings import kernel_settings
from jaxsur.kernels._small import dot_first, times_last
from jaxsur.kernels._variates import normal

_Moments = tuple[Any, Any]  # the states' mean (q, draws), and their covariance as a form holds it


class StateSpace(NamedTuple):
    """y_t = Z_t x_t + G_t e_t and x_(t+1) = T x_t + R u_t, with e and u standard normal.

    A root is any matrix, of any width and rank, whose product with its transpose is the covariance.

    >>> one = np.ones((1, 1))
    >>> level = jaxsur.kernels.StateSpace(one, one, one, 0.1 * one, np.zeros(1), 10 * one)
    """

    design: ArrayLike  # Z: (n, m, q), or (m, q) for every period
    noise_root: ArrayLike  # G: (n, m, r) or (m, r)
    transition: ArrayLike  # T: (q, q)
    drift_root: ArrayLike  # R: (q, s)
    initial_mean: ArrayLike  # (q,), of the first period's state, before its observation
    initial_root: ArrayLike  # (q, k)


class StateEstimates(NamedTuple):
    """A normal distribution for each period's state.

    >>> jaxsur.kernels.StateEstimates(np.zeros((1, 1)), np.full((1, 1, 1), 2), 0).covariances
    array([[[4]]])
    """

    means: Array  # (n, q)
    roots: Array  # (n, q, q), lower triangular
    log_likelihoods: Array  # (n,), of each period's observed cells given the earlier periods

    @property
    @kernel_settings()
    def covariances(self) -> Array:
        return self.roots @ self.roots.mT

    @property
    def log_likelihood(self) -> Array:
        return self.log_likelihoods.sum(-1)


@kernel_settings()
def kalman_filter(model: StateSpace, y: ArrayLike) -> StateEstimates:
    """Each state given y (n, m) up to its own period, and the log likelihood.

    NaN in y marks a missing cell, whose rows of Z and G are ignored. A cell that earlier ones fix
    exactly adds nothing to the likelihood; if it contradicts them, the results are NaN.

    >>> level = jaxsur.kernels.StateSpace(*np.ones((4, 1, 1)), np.zeros(1), np.ones((1, 1)))
    >>> jax.jit(jaxsur.kernels.kalman_filter)(level, np.array([[2.0], [np.nan]])).means.tolist()
    [[1.0], [1.0]]
    """
    steps, log_likelihoods = _filter(model, y)
    (means, (roots, _)), q = steps.filtered, steps.predicted.root.shape[1]
    means = _nan_where(jnp.isnan(log_likelihoods)[:, None], means[:, :q, 0])
    return StateEstimates(means, jax.vmap(lq)(roots[:, :q])[0], log_likelihoods)


@kernel_settings()
def kalman_smoother(model: StateSpace, y: ArrayLike) -> StateEstimates:
    """Each state given all of y (n, m), which is read as by `kalman_filter`.

    >>> level = jaxsur.kernels.StateSpace(*np.ones((4, 1, 1)), np.zeros(1), np.ones((1, 1)))
    >>> smoothed = jax.jit(jaxsur.kernels.kalman_smoother)(level, np.array([[np.nan], [3.0]]))
    >>> np.round(smoothed.means[:, 0].tolist(), 3)
    array([1., 2.])
    """
    steps, log_likelihoods = _filter(model, y)
    (gains, rests), roots = _backward_model(steps), steps.predicted.root

    def step(later: Array, period: tuple) -> tuple[Array, Array]:
        white = lq(jnp.hstack([period[0] @ later, period[1]]))[0]
        return white, period[2] @ white

    roots = lax.scan(step, jnp.zeros_like(roots[0]), (gains, rests, roots), reverse=True)[1]
    return StateEstimates(_smoothed_means(steps, log_likelihoods), roots, log_likelihoods)


@kernel_settings()
def ffbs(key: Array, model: StateSpace, y: ArrayLike, shape: Sequence[int] = ()) -> Array:
    """Independent paths (n, q, *shape) of the states given y (n, m), from one pass of the filter.

    Forward filtering, backward sampling (Carter and Kohn 1994); y is read as by `kalman_filter`.

    >>> level = jaxsur.kernels.StateSpace(*np.ones((4, 1, 1)), np.zeros(1), np.ones((1, 1)))
    >>> jax.jit(jaxsur.kernels.ffbs)(jax.random.key(0), level, np.ones((5, 1))).shape
    (5, 1)
    """
    steps, log_likelihoods = _filter(model, y)
    means, draws = _smoothed_means(steps, log_likelihoods), math.prod(shape)

    def step(later: Array, period: tuple) -> tuple[Array, Array]:
        key, mean, root, gain, rest = period
        white = gain @ later + rest @ normal(key, (rest.shape[1], draws), rest.dtype)
        return white, mean[:, None] + root @ white

    periods = (split(key, len(means)), means, steps.predicted.root, *_backward_model(steps))
    last = jnp.zeros((means.shape[1], draws), means.dtype)
    return lax.scan(step, last, periods, reverse=True)[1].reshape(*means.shape, *shape)


class Cell(NamedTuple):
    """One observation's update. The loading and the gain are in the coordinates of the score."""

    loading: Array  # z: (q, draws)
    gain: Array  # K = P z / F
    variance: Array  # F, of the innovation; infinite if the cell says nothing new
    innovation: Any = None  # v = y - z'a


class Steps(NamedTuple):
    """What `forward` records, by period."""

    predicted: Any  # whatever the form's `predict` keeps
    cells: Cell  # each field is (n, m, ...)
    filtered: _Moments


def observe(form: "Form", state: _Moments, cell: tuple[Any, Any]) -> tuple[_Moments, Cell]:
    """Condition on one observation y (draws,) with loadings z (q, draws): a ← a + K (y - z'a)."""
    (mean, covariance), (value, row) = state, cell
    covariance, gain, update = form.update(covariance, row)
    innovation = value - dot_first(row, mean)
    return (mean + gain * innovation, covariance), update._replace(innovation=innovation)


def forward(form: "Form", start: _Moments, y: Array, z: Array, shocks: Any) -> Steps:
    """Filter y (n, m, draws) on z (n, m, q, draws). `form.predict` gets each period's `shocks`."""

    def period(state: _Moments, inputs: tuple) -> tuple[_Moments, Steps]:
        state, predicted = form.predict(state, inputs[0])
        state, cells = lax.scan(
            lambda *pair: observe(form, *pair), state, inputs[1:], unroll=y.shape[1] <= 2
        )
        return state, Steps(predicted, cells, state)

    return lax.scan(period, start, (shocks, y, z))[1]


def backward(retreat: Callable[..., Array], last: Array, steps: Steps) -> tuple[Array, Array]:
    """The scores r_0 and r_t (n, q, draws), with E(x_t | y) = a_t + P_t r_t.

    A cell gives r ← r + z (v / F - K'r), and `retreat(r, predicted)` is T'r.
    """

    def recall(score: Array, cell: tuple) -> tuple[Array, None]:
        loading, gain, surprise = cell
        return score + loading * (surprise - dot_first(gain, score)), None

    def period(score: Array, inputs: tuple) -> tuple[Array, Array]:
        score = lax.scan(recall, score, inputs[1:], reverse=True, unroll=len(inputs[1]) <= 2)[0]
        return retreat(score, inputs[0]), score

    loading, gain, variance, innovation = steps.cells
    inputs = (steps.predicted, loading, gain, innovation / variance)
    return lax.scan(period, last, inputs, reverse=True)


def deviances(cells: Cell) -> Array:
    """v² / F + log F, which is -2 log p(v) - log 2π."""
    return cells.innovation**2 / cells.variance + log(cells.variance)


class CovarianceForm(NamedTuple):
    """P is (q, q, draws), and each observation's noise has unit variance. NumPy arrays work too."""

    transition: Any  # T: (q, q), or its diagonal
    drift: Any  # Q: (q, q, draws), or zero

    def predict(self, state: _Moments, shock: Array | None = None) -> tuple[_Moments, None]:
        """a ← T a + shock and P ← T P T' + Q."""
        mean, half = (times_last(self.transition, moment) for moment in state)
        covariance = times_last(self.transition, half.swapaxes(0, 1)) + self.drift
        return (mean if shock is None else mean + shock, covariance), None

    def update(self, covariance: Array, row: Array) -> tuple[Array, Array, Cell]:
        """P - P z z'P / F, with F = z'P z + 1; the gain; and the record."""
        cross = dot_first(covariance, row[:, None])
        variance = 1 + dot_first(row, cross)
        gain = cross * (1 / variance)
        return covariance - cross * cross[:, None] * (1 / variance), gain, Cell(row, gain, variance)

    def retreat(self, score: Array, _: None) -> Array:
        return times_last(self.transition.T, score)


class _Prediction(NamedTuple):
    """Given the earlier periods, x_t = mean + root w_t with w_t = rotation' (w_(t-1), e, u)."""

    mean: Array
    root: Array
    rotation: Array
    largest: Array  # (q + r,): a root keeps the rounding errors of the largest values it has held


class _RootForm(NamedTuple):
    """The state is (x_t, e_t) = a + S w, with w standard normal, and is observed without noise.

    An observation projects w, and a step in time rotates it, so no covariance is subtracted from
    another or inverted. The score is S'r = E(w | y).
    """

    transition: Array

    def predict(self, state: _Moments, shock: tuple) -> tuple[_Moments, _Prediction]:
        (mean, (root, largest)), (offset, drift), q = state, shock, len(self.transition)
        size, mean = len(mean), self.transition @ mean[:q] + offset[:, None]
        lower, rotation = lq(jnp.hstack([self.transition @ root[:q], drift]))
        root = jnp.eye(size, dtype=root.dtype).at[:q, :q].set(lower)
        largest = jnp.maximum(largest, jnp.abs(root).sum(1))
        predicted = _Prediction(mean, lower, rotation, largest)
        return (jnp.pad(mean, ((0, size - q), (0, 0))), (root, largest)), predicted

    def update(self, covariance: tuple, row: Array) -> tuple[tuple, Array, Cell]:
        root, largest = covariance
        loading = root.T @ row
        variance = (loading**2).sum(0)
        fixed = jnp.sqrt(variance) <= _rounding_error(row[:, 0], largest)
        direction = jnp.where(fixed, 0, loading / jnp.where(fixed, 1, variance))
        gain, cell = root @ direction, Cell(loading, direction, jnp.where(fixed, jnp.inf, variance))
        return (root - gain * loading.T, largest), gain, cell


Form = CovarianceForm | _RootForm


def _rounding_error(rows: Array, largest: Array) -> Array:
    """The standard deviation below which an observation is taken to be known."""
    return ROUNDING * jnp.finfo(rows.dtype).eps * (jnp.abs(rows) * largest).sum(-1)


def _filter(model: StateSpace, y: ArrayLike) -> tuple[Steps, Array]:
    """The steps, and the log likelihoods (n,), which are NaN from a contradiction onwards."""
    dtype = jnp.result_type(*map(jnp.asarray, (*model, y)), float)
    design, noise, transition, drift, mean, root, y = (jnp.asarray(a, dtype) for a in (*model, y))
    (n, m), q, r = y.shape, len(mean), noise.shape[-1]
    rows = jnp.dstack([jnp.broadcast_to(design, (n, m, q)), jnp.broadcast_to(noise, (n, m, r))])
    # A missing cell becomes the statement 0 = 0.
    rows, y = jnp.where(jnp.isnan(y)[..., None], 0, rows), jnp.where(jnp.isnan(y), 0, y)
    # The first state is the first shock, to a state of zero.
    first, s = (jnp.arange(n) == 0)[:, None], max(root.shape[1], drift.shape[1])
    roots = (jnp.pad(each, ((0, 0), (0, s - each.shape[1]))) for each in (root, drift))
    shocks = (jnp.where(first, mean, 0), jnp.where(first[..., None], *roots))
    zeros = jnp.zeros((q + r, q + r), dtype)
    start = (zeros[:, :1], (zeros, zeros[0]))
    steps = forward(_RootForm(transition), start, y[..., None], rows[..., None], shocks)

    cells, predicted = steps.cells, steps.predicted
    sizes = jnp.abs(y)[..., None] + jnp.abs(rows[..., :q]) @ jnp.abs(predicted.mean)
    slack = ROUNDING * _rounding_error(rows, predicted.largest[:, None])[..., None]
    slack += jnp.sqrt(jnp.finfo(dtype).eps) * sizes
    fixed = cells.variance == jnp.inf
    terms = deviances(cells._replace(variance=jnp.where(fixed, 1, cells.variance)))
    terms = jnp.where(fixed, 0, -(terms + math.log(2 * math.pi)) / 2).sum((1, 2))
    contradicted = (fixed & ~(jnp.abs(cells.innovation) <= slack)).any((1, 2))
    return steps, _nan_where(jnp.cumsum(contradicted) > 0, terms)


def _smoothed_means(steps: Steps, log_likelihoods: Array) -> Array:
    """a_t + S_t E(w_t | y), (n, q)."""
    last, (mean, root, *_) = jnp.zeros_like(steps.filtered[0][0]), steps.predicted
    q = root.shape[1]
    scores = backward(lambda w, period: period.rotation[: len(w)] @ w[:q], last, steps)[1]
    return _nan_where(jnp.isnan(log_likelihoods).any(), mean + root @ scores[:, :q])[..., 0]


def _backward_model(steps: Steps) -> tuple[Array, Array]:
    """A_t and B_t: about their smoothed means, w_t = A_t w_(t+1) + B_t ξ_t with ξ standard normal.

    B_t is left wide, because a square root has no derivative where the drift is zero.
    """
    rotations = jnp.roll(steps.predicted.rotation.at[0].set(0), -1, 0)
    (n, size, q), width = rotations.shape, steps.cells.gain.shape[2]

    def project(left: Array, cell: Cell) -> tuple[Array, None]:
        return left - (left @ cell.loading) * cell.gain.mT, None

    start = jnp.broadcast_to(jnp.eye(q, width, dtype=rotations.dtype), (n, q, width))
    left = lax.scan(project, start, jax.tree.map(lambda a: a.swapaxes(0, 1), steps.cells))[0]
    gains = left @ rotations[:, :width]
    return gains, jnp.pad(left, ((0, 0), (0, 0), (0, size - width))) - gains @ rotations.mT


def _nan_where(impossible: Array, values: Array) -> Array:
    return values * jnp.where(impossible, jnp.nan, 1)
