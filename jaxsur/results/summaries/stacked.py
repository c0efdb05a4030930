"""The summaries of many fits, computed for a block of them at a time."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsur.results.summaries import statistics
from jaxsur.results.summaries.statistics import Columns, Layout
from jaxsur.runtime.batches import grouped, pieces
from jaxsur.runtime.sample import Sample

_BLOCK = 2**17  # numbers summarised at once; a fit with more is quicker by itself


class Rows(NamedTuple):
    """One fit's part of the table."""

    parameters: Mapping[str, np.ndarray]
    sample: Sample | None  # None if only the fit knows how to summarise it
    own: Callable[[tuple[float, ...]], pd.DataFrame]  # the fit's `summary`


def _shape(rows: Rows) -> tuple[int, int, int | None] | None:
    """The parameters, draws and chains of a fit that can join a block."""
    if rows.sample is None:
        return None
    log_weights, chains = rows.sample.log_weights, rows.sample.chains
    if len(rows.parameters) * len(log_weights) > _BLOCK:
        return None
    # Equal weights have interpolated quantiles; and one draw may have all the weight.
    if chains is None:
        weights = np.exp(log_weights - log_weights.max())
        if not ((weights > 1e-6) & (weights < 1)).any():
            return None
    return len(rows.parameters), len(log_weights), chains


def summarise(fits: Sequence[Rows], levels: tuple[float, ...]) -> Columns:
    """The columns of `Draws.summary`, for one fit after another."""
    ends = np.cumsum([0, *(len(each.parameters) for each in fits)])
    labels = {statistics.level_name(level): level for level in levels}
    table = {name: np.full(ends[-1], np.nan) for name in ("mean", "sd", "mcse", *labels, "ess")}

    def write(members: list[int], columns: Columns) -> None:
        rows = np.concatenate([np.arange(ends[i], ends[i + 1]) for i in members])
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
        count, size, chains = shape
        for members in pieces(group, _BLOCK // (count * size)):
            draws = np.array([list(fits[i].parameters.values()) for i in members])
            if chains is None:
                log_weights = np.array([s.log_weights for i in members if (s := fits[i].sample)])
                write(members, _weighted(draws, log_weights, labels))
            else:
                draws, layout = draws.reshape(-1, size), Layout(None, chains)
                located = statistics.quantiles(draws, layout, levels) if levels else {}
                write(members, statistics.moments(draws, layout) | located)
    return table


def _weighted(draws: np.ndarray, log_weights: np.ndarray, levels: Mapping[str, float]) -> Columns:
    """`moments` and `quantiles` of draws (fits, parameters, draws), each fit with its weights."""
    weights = np.exp(log_weights - log_weights.max(axis=1, keepdims=True))
    weights /= weights.sum(axis=1, keepdims=True)
    origin = np.take_along_axis(draws, weights.argmax(axis=1)[:, None, None], axis=2)
    if not weights.all():  # a draw of no weight may hold anything
        draws = np.where(weights[:, None] > 0, draws, origin)
    deviations = draws - origin
    scale = np.ptp(deviations, axis=2)
    deviations /= np.where(scale > 0, scale, 1)[..., None]
    shift = np.einsum("fpd,fd->fp", deviations, weights)
    deviations -= shift[..., None]
    np.square(deviations, out=deviations)
    variance = np.einsum("fpd,fd->fp", deviations, weights)
    error = np.einsum("fpd,fd->fp", deviations, weights**2)
    concentration = (weights**2).sum(axis=1, keepdims=True)
    ess = np.divide(variance, error, out=np.ones_like(error) / concentration, where=error > 0)
    sd = scale * np.sqrt(variance / (1 - concentration))
    columns = {
        "mean": origin[..., 0] + scale * shift,
        "sd": sd,
        "mcse": sd / np.sqrt(ess),
        "ess": ess,
    }
    if levels:
        order = draws.argsort(axis=2)
        mass = np.array([own[ranks] for own, ranks in zip(weights, order, strict=True)]).cumsum(2)
        for label, level in levels.items():
            place = (mass >= level * mass[..., -1:]).argmax(axis=2, keepdims=True)
            columns[label] = np.take_along_axis(draws, np.take_along_axis(order, place, 2), 2)
    return columns
