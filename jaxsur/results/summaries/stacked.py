"""The summaries of many fits, computed for a block of them at a time."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsur.results.summaries import statistics
from jaxsur.results.summaries.statistics import Columns, Layout
from jaxsur.runtime.batches import grouped, pieces
from jaxsur.runtime.sample import Sample
from jaxsur.runtime.weights import Scrambles, normalised

_BLOCK = 2**17  # numbers summarised at once; a fit with more is quicker by itself


class Summarised(NamedTuple):
    """What one fit's rows of the table are computed from."""

    parameters: Mapping[str, np.ndarray]
    sample: Sample | None  # None if only the fit knows how to summarise it
    own: Callable[[tuple[float, ...]], pd.DataFrame]  # the fit's `summary`


def _shape(fit: Summarised) -> tuple[int, int, int | None, int | None] | None:
    """The parameters, draws, chains and scrambles of a fit that can join a block."""
    if fit.sample is None:
        return None
    log_weights, chains = fit.sample.log_weights, fit.sample.chains
    if len(fit.parameters) * len(log_weights) > _BLOCK:
        return None
    # Equal weights have interpolated quantiles; and one draw may have all the weight.
    offsets = log_weights - log_weights.max()
    if chains is None and not ((offsets > -14) & (offsets < -1e-15)).any():
        return None
    return len(fit.parameters), len(log_weights), chains, fit.sample.scrambles


def summarise(fits: Sequence[Summarised], levels: tuple[float, ...]) -> Columns:
    """The columns of `Draws.summary`, for one fit after another."""
    ends = np.cumsum([0, *(len(each.parameters) for each in fits)])
    labels = map(statistics.level_name, levels)
    table = {name: np.full(ends[-1], np.nan) for name in ("mean", "sd", "mcse", *labels, "ess")}

    def write(positions: list[int], columns: Columns) -> None:
        rows = np.concatenate([np.arange(ends[i], ends[i + 1]) for i in positions])
        for name, column in columns.items():
            if name not in table:
                table[name] = np.full(ends[-1], np.nan)
            table[name][rows] = column.ravel()

    shapes = [_shape(each) for each in fits]
    for group in grouped(shapes):
        if (shape := shapes[group[0]]) is None:
            for i in group:
                write([i], {str(k): v.to_numpy() for k, v in fits[i].own(levels).items()})
            continue
        count, size, chains, scrambles = shape
        for positions in pieces(group, _BLOCK // (count * size)):
            draws = np.array([list(fits[i].parameters.values()) for i in positions])
            if chains is None:
                log_weights = np.array([s.log_weights for i in positions if (s := fits[i].sample)])
                weights = normalised(log_weights)
                if not weights.all():  # a draw of no weight may hold anything
                    heaviest = np.take_along_axis(draws, weights.argmax(axis=1)[:, None, None], 2)
                    draws = np.where(weights[:, None] > 0, draws, heaviest)
                layout = Layout(weights, None, None if scrambles is None else Scrambles(scrambles))
            else:
                draws, layout = draws.reshape(-1, size), Layout(None, chains)
            write(positions, statistics.moments(draws, layout))
            write(positions, statistics.quantiles(draws, layout, levels))
    return table
