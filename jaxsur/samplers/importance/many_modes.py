"""The first proposals of many posteriors of one shape."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from jaxsur.posterior.errors.normal import NormalErrors
from jaxsur.posterior.priors.gaussian import GaussianPrior
from jaxsur.posterior.system import _MODE_ITERATIONS, _MODE_TOLERANCE, Posterior
from jaxsur.posterior.target import Target
from jaxsur.runtime.batches import stack
from jaxsur.samplers.importance import coefficients_first
from jaxsur.samplers.importance.calibration import Scheme
from jaxsur.samplers.importance.many_weighted import one_by_one
from jaxsur.samplers.proposals.student import StudentT


def schemes(posteriors: Sequence[Posterior]) -> list[Scheme | None]:
    """Each one's `coefficients_first.scheme`, found for all at once if the model is conjugate."""
    errors, prior, _, limits = posteriors[0]
    if isinstance(errors, NormalErrors) and isinstance(prior, GaussianPrior) and limits is None:
        with suppress(np.linalg.LinAlgError):  # which does not say whose matrix it was
            return _conjugate_schemes(posteriors)
    return one_by_one(coefficients_first.scheme, posteriors)


def _conjugate_schemes(posteriors: Sequence[Posterior]) -> list[Scheme | None]:
    modes, precisions = _laplace(*stack([each[:2] for each in posteriors]))
    roots = np.tril(np.linalg.inv(np.linalg.cholesky(precisions[:, ::-1, ::-1])).mT[:, ::-1, ::-1])
    size = coefficients_first.scheme(posteriors[0]).size
    found: list[Scheme | None] = []
    for posterior, mode, root in zip(posteriors, modes, roots, strict=True):
        df = max(posterior.errors.tail, 3.0)
        proposal = StudentT.build(mode, root, df, df)
        found.append(Scheme(coefficients_first.draw, Target(posterior, None), proposal, size))
    return found


def _laplace(errors: NormalErrors, prior: GaussianPrior) -> tuple[np.ndarray, np.ndarray]:
    """`posterior.laplace` with `NormalErrors.curvature`, for members on the first axis."""
    count, m, width = errors.slots.shape
    k = errors.positions.shape[1]
    member, positions = np.arange(count)[:, None, None], errors.positions[:, :, None]
    own = positions // width
    overlaps = errors.gram.reshape(count, m * width, -1)[member, positions, positions.mT]
    precision = (
        prior.precision if prior.precision.ndim == 3 else prior.precision[:, None] * np.eye(k)
    )
    df, ends = errors.df[:, None, None], np.tile([0.0, 1.0], (count, 1))
    delta, modes, moving = np.zeros((count, k)), np.zeros((count, k)), np.ones(count, bool)
    for _ in range(_MODE_ITERATIONS):
        v = np.hstack([-delta, ends])[member, errors.slots]
        half = np.einsum("niajb,njb->niaj", errors.gram, v)
        inverse = np.linalg.inv(np.einsum("nia,niaj->nij", v, half))
        scores = np.take_along_axis(half.reshape(count, -1, m), positions, axis=1)
        weighted, pairs = scores @ inverse, inverse[member, own, own.mT]
        gradient = df * np.take_along_axis(weighted, own, axis=2)
        gradient += precision @ (prior.mean - delta)[..., None]
        least_squares = df * pairs * overlaps + precision
        step = np.linalg.solve(least_squares, gradient)
        modes = delta + step[..., 0]
        # A member that has converged stays where it is, however long its neighbours take.
        moving &= (step * gradient).sum((1, 2)) >= _MODE_TOLERANCE
        if not moving.any():
            break
        delta = np.where(moving[:, None], modes, delta)
    crossed = np.take_along_axis(weighted, own.mT, axis=2)
    hessian = least_squares - df * (pairs * (weighted @ scores.mT) + crossed * crossed.mT)
    definite = np.linalg.eigvalsh(hessian)[:, :1, None] > 0
    return modes, np.where(definite, hessian, least_squares)
