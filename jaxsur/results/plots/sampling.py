"""How well the sampler did: its weights, or its chains."""

from typing import Any

import numpy as np

from jaxsur._words import counted
from jaxsur.errors import SpecificationError
from jaxsur.results.draws import Draws
from jaxsur.results.plots import canvas
from jaxsur.results.plots.canvas import BLUE, CHAINS, GREY, SMALL, Sheet
from jaxsur.results.summaries import statistics
from jaxsur.runtime.convergence import by_chain
from jaxsur.runtime.health import PARETO_K_LIMIT
from jaxsur.runtime.weights import normalised

_POINTS = 1000  # of a line
_LAGS = 20, 200  # the fewest and the most
_SMALLEST = -3  # the power of ten of the smallest relative weight with a bar of its own
_WORST = 6  # parameters shown by default


def weights(fit: Draws, sheet: Sheet) -> None:
    if fit._sample.chains is not None:
        raise SpecificationError(
            "These draws come from Markov chains, so they have no weights. Use plot_trace or "
            "plot_autocorrelation."
        )
    n = len(fit.log_weights)
    relative = n * normalised(fit.log_weights)
    positive = relative[relative > 0]
    left, right = sheet.grid("Importance weights", 2)
    powers = np.log10(positive).clip(_SMALLEST)
    ends = min(powers.min(), -0.31), max(powers.max(), 0.31)
    counts, edges = np.histogram(powers, 61, ends)
    left.stairs(counts / n, 10**edges, fill=True, color=BLUE, alpha=0.6, gid="weights")
    # The draws that matter most are too few to show as bars.
    left.plot(np.sort(positive)[-10:], np.zeros(min(10, len(positive))), "|", color="black", ms=12)
    left.set_xscale("log")
    left.minorticks_off()
    steps = (1, 2, 5) if np.ptp(ends) < 2.5 else (1,)
    ticks = [s * 10.0**p for p in range(_SMALLEST, 12) for s in steps]
    ticks = [tick for tick in ticks if 10 ** ends[0] <= tick <= 10 ** ends[1]]
    left.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    left.set_xlabel("weight / mean weight", size=SMALL)
    left.set_ylabel("share of draws", size=SMALL)

    carried = np.append(0, np.sort(relative)[::-1].cumsum()) / n
    at = np.unique(np.r_[np.linspace(0, n, _POINTS), np.geomspace(1, n, 100)].round().astype(int))
    right.plot([0, 1], [0, 1], "--", color=GREY, linewidth=1)
    right.plot(at / n, carried[at], color=BLUE, gid="carried")
    right.set_xlabel("share of draws, heaviest first", size=SMALL)
    right.set_ylabel("share of weight", size=SMALL)

    ess, k, _ = fit._sample.health
    tail = f"; Pareto k {k:.2f} (unreliable above {PARETO_K_LIMIT})" if np.isfinite(k) else ""
    sheet.notes.append(
        f"Effective sample size {ess:,.0f} of {n:,}{tail}. Ticks mark the ten largest weights; "
        "equal weights follow the dashed line."
    )
    if zeros := n - len(positive):
        sheet.notes.append(f"{counted(zeros, 'draw has', 'draws have')} no weight, and no bar.")
    if powers.min() == _SMALLEST:
        sheet.notes.append("The first bar holds all smaller weights too.")
    _note_kept(fit, sheet)


def _note_kept(fit: Draws, sheet: Sheet) -> None:
    if fit._sample.totals is not None:
        sheet.notes.append(f"These are the {len(fit.log_weights):,} draws kept of {fit._made:,}.")


def _chains(fit: Draws, sheet: Sheet, parameters: Any, limit: int) -> dict[str, np.ndarray]:
    """Each parameter's draws (chains, length)."""
    if (chains := fit._sample.chains) is None:
        raise SpecificationError(
            "These draws are independent, so they have no chains to plot. Use plot_weights."
        )
    table = fit._kept_moments
    moving = table[table["sd"] != 0].sort_values("ess", kind="stable").index
    sheet.order = "those of smallest ESS"
    names = sheet.parameters(fit, parameters, fit._distinct(moving), limit)
    _note_kept(fit, sheet)
    return {name: by_chain(fit._parameters[name][None], chains)[0] for name in names}


def trace(fit: Draws, sheet: Sheet, parameters: Any = None, limit: int = _WORST) -> None:
    draws = _chains(fit, sheet, parameters, limit)
    count, length = next(iter(draws.values())).shape
    at = np.arange(0, length, stride := -(-length // _POINTS))
    shared = fit._shared if parameters is None else {}
    for axes, name in zip(sheet.grid("Traces", len(draws), 2), draws, strict=True):
        for chain, colour in zip(draws[name], CHAINS, strict=False):
            axes.plot(at + 1, chain[at], color=colour, linewidth=0.5, alpha=0.7)
        row = fit._kept_moments.loc[name]
        remark = f"ESS {row['ess']:,.0f}, R-hat {row['r_hat']:.3f}"
        canvas.name_panel(axes, shared.get(name, name), remark)
    shown = f", for {len(CHAINS)} of the {count}" * (count > len(CHAINS))
    thinned = f", showing one draw in {stride}" * (stride > 1)
    sheet.notes.insert(0, f"Draws after the warm-up, a colour for each chain{shown}{thinned}.")


def autocorrelation(fit: Draws, sheet: Sheet, parameters: Any = None, limit: int = _WORST) -> None:
    draws = _chains(fit, sheet, parameters, limit)
    ranked = [name for name in draws if name in fit._orders]
    for name in ranked:
        draws[name] = statistics.scores(draws[name].ravel(), None).reshape(draws[name].shape)
    curves = {name: _autocorrelations(chains) for name, chains in draws.items()}
    faded = max(int(np.argmax(np.append(curve, 0) < 0.05)) for curve in curves.values())
    lags = int(np.clip(1.5 * faded, *_LAGS))
    shared = fit._shared if parameters is None else {}
    for axes, name in zip(sheet.grid("Autocorrelations", len(draws)), draws, strict=True):
        curve = curves[name][: lags + 1]
        axes.fill_between(np.arange(len(curve)), curve, color=BLUE, alpha=0.18, linewidth=0)
        axes.plot(curve, color=BLUE, gid="autocorrelation")
        axes.set_ylim(min(-0.1, np.nan_to_num(curve).min() - 0.05), 1.05)
        canvas.zero_line(axes, "y")
        fixed = np.ptp(draws[name]) == 0
        ess = fit._kept_moments.loc[name, "ess"]
        canvas.name_panel(
            axes, shared.get(name, name), "never moves" if fixed else f"ESS {ess:,.0f}"
        )
    sheet.notes.insert(0, "By lag, over all chains and about their common mean.")
    if ranked:
        sheet.notes.append("A parameter that has no variance is replaced by its normal scores.")


def _autocorrelations(chains: np.ndarray) -> np.ndarray:
    """About the mean of all chains, so that chains that stay apart show as autocorrelated."""
    length = chains.shape[1]
    if (extent := np.ptp(chains)) == 0:
        return np.full(length, np.nan)
    power = np.abs(np.fft.rfft((chains - chains.mean()) / extent, 2 * length)) ** 2
    sums = np.fft.irfft(power.sum(axis=0))[:length]
    return np.asarray(sums / sums[0])
