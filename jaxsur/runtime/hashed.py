"""Random numbers that are a function of a draw of the parameters, and so need not be stored."""

from collections.abc import Mapping

import numpy as np

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def normals(
    values: Mapping[str, np.ndarray], stream: int, positions: np.ndarray, width: int
) -> np.ndarray:
    """Standard normals (draws, positions, width), the same whatever else is asked with them.

    The bits of each draw's variances seed a generator of its own, which `stream` and `positions`
    index. A draw therefore keeps its numbers when it is resampled, saved or taken in a chunk.
    """
    from scipy.special import ndtri

    variances = np.einsum("dii->id", values["omega"]).astype(np.float64, order="C")
    seeds = np.full(variances.shape[1], stream, np.uint64)
    for bits in variances.view(np.uint64):
        seeds = _mix(_mix(seeds + _GOLDEN) ^ bits)
    counters = (np.asarray(positions)[:, None] * width + np.arange(width)).astype(np.uint64)
    bits = _mix(seeds[:, None, None] + _GOLDEN * counters)
    return np.asarray(ndtri(((bits >> np.uint64(12)) + 0.5) * 2.0**-52))


def _mix(bits: np.ndarray) -> np.ndarray:
    """The output function of SplitMix64 (Steele, Lea and Flood 2014)."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.asarray(bits ^ (bits >> np.uint64(31)))
