"""R-hat and the effective sample size of Markov chains (Vehtari et al. 2021), in NumPy.

Every fit is checked by them, so they cannot wait for ArviZ to import; the tests hold them to its
values. Chains are arrays (quantities, chains, draws) of order one, as `weights.centred` gives.
"""

import numpy as np

from jaxsur.runtime.weights import centred

SHORTEST_CHAIN = 4


def by_chain(draws: np.ndarray, chains: int) -> np.ndarray:
    """(quantities, chains, draws) from draws laid out as in `Sample`."""
    length = draws.shape[1] // chains
    return draws[:, : chains * length].reshape(len(draws), chains, length)


def halves(chains: np.ndarray) -> np.ndarray:
    """Each chain as two, so that a drift shows as a disagreement."""
    half = chains.shape[-1] // 2
    return np.concatenate([chains[..., :half], chains[..., -half:]], axis=-2)


def ess(chains: np.ndarray) -> np.ndarray:
    """The ESS of the mean, N / (1 + 2 Σ ρ_t), by Geyer's (1992) initial monotone sequence."""
    if chains.shape[2] < SHORTEST_CHAIN:
        return np.full(len(chains), np.nan)
    split = halves(chains)
    n, size, means = split.shape[2], split[0].size, split.mean(axis=2)
    spectrum = np.fft.rfft(split - means[..., None], 2 * n)
    covariances = np.fft.irfft((spectrum.real**2 + spectrum.imag**2).sum(axis=1))[:, :n] / size
    moving = np.ptp(split, axis=(1, 2)) >= 1e-15
    variance = np.where(moving, covariances[:, 0] + means.var(axis=1, ddof=1), 1)
    rho = 1 - (covariances[:, :1] * n / (n - 1) - covariances) / variance[:, None]
    rho[:, 0] = 1
    # The sums ρ_2k + ρ_2k+1 of a reversible chain are positive and fall, so stop where they do not.
    pairs = rho[:, : 2 * max(1, (n - 1) // 2)].reshape(len(rho), -1, 2).sum(axis=2)
    counted = np.logical_and.accumulate(pairs[:, :-1] > 0, axis=1)
    total = np.minimum.accumulate(pairs[:, :-1], axis=1).sum(axis=1, where=counted)
    rows, end = np.arange(len(rho)), counted.sum(axis=1)
    last = np.where(pairs[rows, end] >= 0, rho[rows, 2 * end], rho[rows, 2 * end].clip(0))
    return np.where(moving, size / np.maximum(2 * total - 1 + last, 1 / np.log10(size)), size)


def efficiency(values: np.ndarray, chains: int | None) -> float:
    """The ESS of the mean of `values` (draws,), as a share of their number."""
    if chains is None or (scale := np.ptp(values)) == 0:
        return 1.0
    stacked = by_chain(values[None] / scale, chains)
    size = ess(stacked)[0]
    return float(size / stacked.size) if np.isfinite(size) else 1.0


def r_hat(chains: np.ndarray) -> np.ndarray:
    """The larger split R-hat of the normal scores of x and of |x - median|."""
    if chains.shape[1] == 1:
        chains = halves(chains[..., chains.shape[2] % 2 :])
    if chains.shape[2] < SHORTEST_CHAIN:
        return np.full(len(chains), np.nan)
    split = halves(chains)
    folded = np.abs(split - np.median(split, axis=(1, 2), keepdims=True))
    return np.fmax(_scale_reduction(_rank_scores(split)), _scale_reduction(_rank_scores(folded)))


def _rank_scores(chains: np.ndarray) -> np.ndarray:
    """Φ⁻¹((rank - 3/8) / (N + 1/4)), where ties share their mean rank."""
    from scipy.special import ndtri

    size, scores = chains[0].size, []
    by_half_rank = ndtri((np.arange(2 * size) / 2 + 1 / 8) / (size + 1 / 4))
    for draws in chains:
        _, places, counts = np.unique(draws, return_inverse=True, return_counts=True)
        scores.append(by_half_rank[2 * counts.cumsum() - counts][places])
    return np.reshape(scores, chains.shape)


def _scale_reduction(chains: np.ndarray) -> np.ndarray:
    """√((n - 1) / n + B / W), with the variances B of the chains' means and W within chains."""
    _, count, n = chains.shape
    means = chains.mean(axis=2)
    deviations = chains - means[..., None]
    within = np.einsum("pcd,pcd->p", deviations, deviations) / (count * (n - 1))
    return np.sqrt((n - 1) / n + means.var(axis=1, ddof=1) / np.maximum(within, 1e-24))


def rough_diagnostics(split: np.ndarray) -> np.ndarray:
    """R-hat without ranks, and the ESS of an AR(1), (2, quantities), for `halves` of any scale.

    A constant, such as a restricted coefficient, gets an R-hat of 1 and an infinite ESS.
    """
    _, scale, values = centred(np.asarray(split, np.float64).reshape(len(split), -1), None)
    moving, size = scale > 0, values.shape[1]
    values = values[moving].reshape(-1, *split.shape[1:])
    steps = np.diff(values)
    variance = np.einsum("pcd,pcd->p", values, values) / size
    gap = np.einsum("pcd,pcd->p", steps, steps) / (size - split.shape[1]) / (2 * variance)  # 1 - ρ
    result = np.tile([[1.0], [np.inf]], len(split))
    result[0, moving] = np.maximum(_scale_reduction(values), _scale_reduction(np.abs(values)))
    result[1, moving] = size * gap / np.maximum(2 - gap, 1)
    return result
