"""The mass of the smallest highest-density region that reaches a point, from draws.

It is the probability that a draw is denser than the point. The density is a mixture of as many t
distributions as predict held-out draws better. One t ranks the draws by their distance from its
centre, which is right for any elliptical posterior that falls from there, whatever its tails.
"""

from typing import NamedTuple

import numpy as np

from jaxsur._words import counted
from jaxsur.errors import SamplingError
from jaxsur.posterior.system import lower_root
from jaxsur.results.summaries.statistics import Layout, moments
from jaxsur.runtime.weights import quantiles
from jaxsur.samplers.proposals import mixture
from jaxsur.samplers.proposals.mixture import Component, Mixture

_GROUPS = 16  # of the jackknife
_MOST_COMPONENTS = 8
_MOST_FITTED = 20_000  # draws that a density is fitted to; all of them are ranked by it
_DFS = 2.0 ** np.arange(9)
_EM_STEPS = 40
_REFIT_STEPS = 8
_DRAWS_PER_PARAMETER = 20
_LEAST_GAIN = 1e-3  # in the mean log density of held-out draws
_SKEWED = 0.1  # the two arms of a 95% interval differ by this share of its length
_UNSETTLED = 0.02  # a change in the level between the two largest mixtures


class Level(NamedTuple):
    value: float
    mcse: float
    components: int
    warnings: tuple[str, ...]


def highest_density_level(draws: np.ndarray, point: np.ndarray, layout: Layout) -> Level:
    """For draws (q, n) and a point (q,)."""
    q, n = draws.shape
    weights = np.full(n, 1 / n) if layout.weights is None else layout.weights
    draws, point = _whitened(draws, point, weights)
    ess = min(1 / (weights @ weights), moments(draws, layout)["ess"].min())
    groups = _groups(n, layout)
    # Fitting takes a random part of a long run, since every k-th draw may be one scramble's.
    fitted = np.random.default_rng(0).permutation(n) < _MOST_FITTED
    size = ess * fitted.mean() / _DRAWS_PER_PARAMETER
    most = min(int(size / ((q + 1) * (q + 2) / 2)), _MOST_COMPONENTS)
    ladder = _ladder(draws, weights, fitted, groups % 2 == 0, most)
    steps = _EM_STEPS * len(ladder)  # components that overlap settle slowly
    whole = _improved(ladder[-1], draws[:, fitted], weights[fitted], steps)

    # Each group is ranked by a density fitted without it, since the point is not fitted either.
    # The same refits give a jackknife, whose error includes that of the density.
    denser, without = np.zeros(n, bool), []
    for group in np.unique(groups):
        rest = groups != group
        used = rest & fitted
        above = _denser(_improved(whole, draws[:, used], weights[used], _REFIT_STEPS), draws, point)
        denser[~rest] = above[~rest]
        without.append(np.average(above[rest], weights=weights[rest]))
    value = float(np.average(denser, weights=weights))
    mcse = max(float(np.sqrt((len(without) - 1) * np.var(without))), 1 / ess)

    warnings = []
    if ess < _DRAWS_PER_PARAMETER * max(q, 10):
        warnings.append(
            f"The level rests on about {counted(ess, 'effective draw')}, which is too few to show "
            "the posterior's shape. Fit with more draws."
        )
    elif len(whole) == 1 and _skewed(whole[0], draws, point, weights, ess):
        warnings.append(
            "The posterior is skewed towards or away from the stated point, but the level takes "
            "its contours for ellipses, so it may be off by more than its Monte Carlo error. Fit "
            "with more draws, or test fewer equalities at once."
        )
    elif len(ladder) > 1 and 2 * len(whole) > most:
        simpler = np.average(_denser(ladder[-2], draws, point), weights=weights)
        if abs(simpler - value) > max(_UNSETTLED, 3 * mcse):
            warnings.append(
                "The posterior's shape is hard to estimate: a simpler density gives a level of "
                f"{simpler:.2f}, so the level may be off by more than its Monte Carlo error. "
                "Look at fit.density or fit.joint_density."
            )
    return Level(value, mcse, len(whole), tuple(warnings))


def _whitened(
    draws: np.ndarray, point: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """In coordinates where the bulk of the draws is round, however heavy their tails."""
    q, n = draws.shape
    low, centre, high = quantiles(draws, weights, (0.25, 0.5, 0.75))
    if n >= 2 * max(q + 2, _GROUPS) and (high > low).all():
        both = (np.column_stack([draws, point]) - centre[:, None]) / (high - low)[:, None]
        bulk = both[:, :-1] * np.sqrt(weights / (1 + (both[:, :-1] ** 2).mean(0)))
        root = lower_root(bulk)
        if np.linalg.cond(root) < 1e12:
            both = np.linalg.solve(root, both)
            # No draw is so far out, and the square of more could overflow.
            return both[:, :-1], both[:, -1].clip(-1e100, 1e100)
    raise SamplingError(
        "The draws do not vary in every direction that the statement concerns, so they have no "
        "density there. Fit with more draws, or test fewer equalities."
    )


def _groups(n: int, layout: Layout) -> np.ndarray:
    """Each draw's group, such that groups are nearly independent: runs of a chain, or scrambles."""
    groups = np.arange(n) * _GROUPS // n
    if layout.scrambles is not None:
        for number, members in enumerate(layout.scrambles.members(n)):
            groups[members] = number % _GROUPS
    return groups


def _ladder(
    draws: np.ndarray, weights: np.ndarray, fitted: np.ndarray, half: np.ndarray, most: int
) -> list[list[Component]]:
    """Mixtures of 1, 2, 4, ... components, for as long as each predicts the other half better."""
    training = draws[:, fitted & half], weights[fitted & half]
    held_out, shares = draws[:, ~half], weights[~half] / weights[~half].sum()
    first = Component(1.0, np.zeros(len(draws)), np.eye(len(draws)), 4.0)
    ladder = [_improved([first], *training, _EM_STEPS // 2)]
    while 2 * len(ladder[-1]) <= most:
        richer = _improved(_split(ladder[-1], *training), *training, _EM_STEPS)
        gains = _log_density(richer, held_out) - _log_density(ladder[-1], held_out)
        gain = shares @ gains
        if gain < max(_LEAST_GAIN, 2 * np.linalg.norm(shares * (gains - gain))):
            break
        ladder.append(richer)
    return ladder


def _split(components: list[Component], draws: np.ndarray, weights: np.ndarray) -> list[Component]:
    """Each component as two, apart in the direction in which its draws are most skewed."""
    result = []
    for each, own in zip(components, Mixture.build(components).parts(draws)[1], strict=True):
        white = np.linalg.solve(each.root, draws - each.centre[:, None])
        # Bounded, so that a few remote draws do not choose the direction.
        white /= np.sqrt(1 + (white**2).sum(0) / (4 * len(white)))
        mass = own * weights / (own @ weights)
        white -= (white @ mass)[:, None]
        third = np.array([(white * (mass * row)) @ white.T for row in white])
        direction = np.linalg.eigh(np.einsum("ijk,ljk->il", third, third))[1][:, -1]
        step = 0.7 * each.root @ direction
        result += [
            each._replace(share=each.share / 2, centre=each.centre + s) for s in (step, -step)
        ]
    return result


def _improved(
    components: list[Component], draws: np.ndarray, weights: np.ndarray, steps: int
) -> list[Component]:
    """After steps of EM, among which the shared degrees of freedom move along a grid."""
    weights = weights / weights.sum()
    for step in range(steps):
        _, responsibilities, bases = Mixture.build(components).parts(draws)
        masses = responsibilities * weights
        components = [
            mixture.moments(each, draws, mass / mass.sum(), 1 / base)._replace(share=mass.sum())
            for each, mass, base in zip(components, masses, bases, strict=True)
        ]
        if steps > _REFIT_STEPS and step % 3 == 0:
            at = int(np.abs(_DFS - components[0].df).argmin())
            tried = [
                [each._replace(df=df) for each in components]
                for df in _DFS[max(at - 1, 0) : at + 2]
            ]
            components = max(tried, key=lambda each: weights @ _log_density(each, draws))
    return components


def _log_density(components: list[Component], points: np.ndarray) -> np.ndarray:
    density, blocks = Mixture.build(components), 1 + points.shape[1] // _MOST_FITTED
    return np.concatenate([density.parts(part)[0] for part in np.array_split(points, blocks, 1)])


def _denser(components: list[Component], draws: np.ndarray, point: np.ndarray) -> np.ndarray:
    return np.asarray(_log_density(components, draws) > _log_density(components, point[:, None]))


def _skewed(
    t: Component, draws: np.ndarray, point: np.ndarray, weights: np.ndarray, ess: float
) -> bool:
    """Whether the draws are skewed along the line from their centre to the point."""
    direction = np.linalg.solve(t.root @ t.root.T, point - t.centre)
    low, middle, high = quantiles((direction @ draws)[None], weights, (0.025, 0.5, 0.975))[:, 0]
    return bool(abs(high + low - 2 * middle) > (_SKEWED + 3 / np.sqrt(ess)) * (high - low))
