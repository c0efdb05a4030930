"""What a fit says when its posterior has several modes."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxsur.results.checks import Check
from jaxsur.results.summaries.parameters import Block, Parameters
from jaxsur.runtime.sample import Sample
from jaxsur.runtime.weights import effective_size, normalised
from jaxsur.samplers.auto import Drawn
from jaxsur.samplers.survey import has_trough

_LEAST_VISITS = 50  # to a mode, from which a sampler has measured its share to about 20%
_LEAST_SHARE = 0.001  # of a mode that the survey kept for the variance that it adds
_MOST_LISTED = 5


class Contrast(NamedTuple):
    """The parameter that best tells some modes apart, and its median at each."""

    name: str
    medians: np.ndarray


def several_modes(drawn: Drawn, blocks: Sequence[Block], causes: Sequence[str]) -> list[Check]:
    """One warning, if two modes hold real mass or the sampler could not weigh those that matter."""
    if (survey := drawn.survey) is None or len(survey.modes) < 2:
        return []
    sample, shares, examples = drawn.sample, survey.shares, survey.examples
    draws, weighed = Parameters(blocks, sample.values), drawn.covers_modes
    if not weighed:
        pairs = (_contrast(blocks, [examples[0], other]) for other in examples[1:])
        weighed = all(_visits(sample, draws[name], *at) >= _LEAST_VISITS for name, at in pairs)
    name, medians = _contrast(blocks, examples)
    if weighed and not survey.measured and not drawn.covers_modes:
        shares = _shares(sample, draws[name], medians)
    if weighed:
        real = np.flatnonzero(shares >= _LEAST_SHARE)
        if len(real) < 2:
            return []
        shares, (name, medians) = shares[real], _contrast(blocks, [examples[k] for k in real])

    if weighed:
        verdict = "The table mixes them, so a mean may lie where the posterior has little mass"
        verdict += f"; look at the density of {name}."
    elif sample.chains is None:
        verdict = f"method={drawn.method!r} did not draw enough from each to weigh them"
    else:
        verdict = "The chains seldom passed between them, and so cannot weigh them"
    if not weighed:
        verdict += ", which leaves the table unreliable. Use method='dmc'."
    percentages = _listed([f"{share:.{0 if 0.02 < share < 0.98 else 1}%}" for share in shares])
    finding = (
        f"The posterior has {len(shares)} modes, with {'' if survey.measured else 'roughly '}"
        f"{percentages} of its mass, at which {name} is about "
        f"{_listed([f'{median:.3g}' for median in medians])}. {verdict}"
    )
    suggestion = f" Several modes suggest {'; or '.join(causes)}." if causes else ""
    return [Check("Modes", finding + suggestion)]


def _contrast(blocks: Sequence[Block], examples: Sequence[Mapping[str, np.ndarray]]) -> Contrast:
    """The parameter whose medians are furthest apart, in interquartile ranges."""
    at_modes = [Parameters(blocks, values) for values in examples]
    names = list(at_modes[0])
    draws = np.array([[each[name] for name in names] for each in at_modes])
    low, medians, high = np.quantile(draws, [0.25, 0.5, 0.75], axis=-1)
    ranges = (high - low).sum(0)
    best = int(np.argmax(np.ptp(medians, axis=0) / np.where(ranges > 0, ranges, np.inf)))
    return Contrast(names[best], medians[:, best])


def _visits(sample: Sample, draws: np.ndarray, first: float, second: float) -> float:
    """How many times, in effect, the draws reach the less visited of two modes' medians."""
    beyond = [(draws - at) * (at - other) >= 0 for at, other in ((first, second), (second, first))]
    if sample.chains is None:
        log_weights = sample.log_weights
        return min(float(effective_size(np.where(each, log_weights, -np.inf))) for each in beyond)
    sides = beyond[0].astype(int) - beyond[1]
    chains = sides[: len(sides) - len(sides) % sample.chains].reshape(sample.chains, -1)
    return sum(np.count_nonzero(np.diff(chain[chain != 0])) for chain in chains) / 2


def _shares(sample: Sample, draws: np.ndarray, medians: np.ndarray) -> np.ndarray:
    """The weight of the draws nearest each median; zero where no trough parts it from the first."""
    live = sample.log_weights > -np.inf
    draws, weights = draws[live], normalised(sample.log_weights[live])
    shares = np.bincount(np.abs(draws - medians[:, None]).argmin(0), weights, len(medians))
    for k in range(1, len(medians)):
        places = (draws - medians[0]) / (medians[k] - medians[0])
        if not has_trough(places, weights, shares[k] / 4):
            shares[0], shares[k] = shares[0] + shares[k], 0
    return shares


def _listed(words: Sequence[str]) -> str:
    if len(words) > _MOST_LISTED:
        words = [*words[:_MOST_LISTED], "so on"]
    return f"{', '.join(words[:-1])} and {words[-1]}"
