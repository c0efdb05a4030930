"""Ando and Zellner (2010), section 5: Table 1 and Figures 1 and 2, on simulated data.

It takes no data. The regressors are uniform on (-1, 1): the printed (-5, 5) would make the
coefficients' standard deviations a fifth of those in their table.
"""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import stats

import jaxsur

_BETA = np.array([3.0, -2.0, 2.0, 1.0])
_OMEGA = np.array([[0.1, -0.05], [-0.05, 0.2]])
_PRIOR = jaxsur.priors.Shrinkage(mean=0, precision=1, lambda_shape=1, lambda_scale=1e-4)
_NEW_ROW = np.array([[0.1, -0.2, 0, 0], [0, 0, 0.2, -0.3]])  # as in their Figure 2's caption
# Our name, theirs, and their mean and sd from DMC-IS and then from MCMC.
_PRINTED = {
    "y0[x0]": ("β11", 2.9869, 0.0507, 2.9873, 0.0494),
    "y0[x1]": ("β12", -2.0318, 0.0516, -2.0353, 0.0502),
    "y1[x0]": ("β21", 2.0063, 0.0749, 2.0266, 0.0707),
    "y1[x1]": ("β22", 1.0121, 0.0668, 1.0108, 0.0633),
    "omega[y0,y0]": ("ω1²", 0.1073, 0.0164, 0.1049, 0.0155),
    "omega[y0,y1]": ("ω12", -0.0566, 0.0181, -0.0554, 0.0167),
    "omega[y1,y1]": ("ω2²", 0.2206, 0.0352, 0.2059, 0.0301),
    "lambda[y0]": ("λ1 x 1e5", 43.7947, 98.6957, 11.3709, 4.7979),
    "lambda[y1]": ("λ2 x 1e5", 67.7915, 120.4277, 10.1274, 4.8362),
}
_REMARK = """\
The sample is not the paper's, so β and Ω differ from the printed values by sampling error.
λ hardly depends on the sample: given β it is gamma with shape 2 and rate 10,000 + β'β / 2, so its
mean is 20e-5 and its sd 14e-5. Neither printed panel has these. An inverse gamma proposal seldom
reaches the small values of λ. With the printed scale, 0.005, it is almost never accepted; the
printed MCMC means are near that of a proposal with scale 0.0005, which is 12.5e-5."""


def run(quick: bool = False, data: Sequence[Path] = ()) -> Iterator[tuple[str, Any]]:
    if data:
        raise jaxsur.JaxsurError("ando_zellner simulates its data; leave out --data.")
    rng = np.random.default_rng(0)
    xs = list(rng.uniform(-1, 1, (2, 100, 2)))
    y = np.column_stack([xs[0] @ _BETA[:2], xs[1] @ _BETA[2:]])
    y += rng.multivariate_normal([0, 0], _OMEGA, 100)
    draws = 2000 if quick else 10_000

    def fit(method: str, proposal: tuple[float, float] | None = None) -> jaxsur.Fit:
        model = jaxsur.SUR.from_arrays(y, xs, prior=replace(_PRIOR, proposal=proposal))
        chain = {"chains": 1, "warmup": 1000} if method == "gibbs" else {}
        with warnings.catch_warnings():  # the comparison counts them
            warnings.simplefilter("ignore", jaxsur.JaxsurWarning)
            return model.fit(draws, seed=0, method=method, progress=False, **chain)

    direct, chain = fit("dmc-recursive"), fit("gibbs", (5, 0.0005))
    yield "Table 1, DMC-IS", _table(direct, slice(1, 3))
    yield "Table 1, MCMC with an inverse gamma(5, 0.0005) proposal", _table(chain, slice(3, 5))
    fits = {
        "dmc-recursive": direct,
        "dmc": fit("dmc"),
        "gibbs": fit("gibbs"),
        **({} if quick else {"nuts": fit("nuts")}),
        "gibbs, proposal (5, 0.0005)": chain,
        "gibbs, proposal (5, 0.005)": fit("gibbs", (5, 0.005)),
    }
    yield "Lambda 1 x 1e5 by sampler", pd.DataFrame({k: _lambda(v) for k, v in fits.items()}).T
    yield "Remarks", _REMARK
    yield "Figure 1", _marginals(direct, chain)
    yield "Figure 2", _predictive(direct, chain)


def _table(fit: jaxsur.Fit, printed: slice) -> pd.DataFrame:
    names = list(_PRINTED)
    table = fit.summary(mode=True).loc[names, ["mean", "mode", "sd", "q2.5", "q97.5"]]
    table.iloc[-2:] *= 1e5
    table.insert(0, "true", [*_BETA, *_OMEGA[np.triu_indices(2)], np.nan, np.nan])
    if fit.method == "gibbs":
        table[["CD", "INEF"]] = fit.parameter_diagnostics().loc[names, ["geweke", "inefficiency"]]
    table[["printed mean", "printed sd"]] = [row[printed] for row in _PRINTED.values()]
    return table.rename(index={name: row[0] for name, row in _PRINTED.items()})


def _lambda(fit: jaxsur.Fit) -> pd.Series:
    row = fit.summary().loc["lambda[y0]"]
    others = {
        "ess": row["ess"],
        "acceptance": fit.diagnostics.get("acceptance", np.nan),
        "warnings": len(fit.warnings),
    }
    return pd.concat([1e5 * row[["mean", "mcse", "sd", "q2.5", "q97.5"]], pd.Series(others)])


def _marginals(direct: jaxsur.Fit, chain: jaxsur.Fit) -> Figure:
    def series(fit: jaxsur.Fit) -> list[np.ndarray]:
        beta, omega, lambdas = (fit.draws[key] for key in ("beta", "omega", "lambda"))
        return [beta[:, 0], omega[:, 0, 0], omega[:, 1, 0], np.log10(lambdas[:, 0])]

    labels = (r"$\beta_{11}$", r"$\omega_1^2$", r"$\omega_{21}$", r"$\log_{10}\lambda_1$")
    figure = Figure((10, 9), layout="constrained")
    grid = figure.subplots(4, 3)
    for axes, label, *samples in zip(grid, labels, series(direct), series(chain), strict=True):
        points = np.linspace(*np.quantile(samples[0], [0.0005, 0.9995]), 200)
        axes[1].sharey(axes[0])
        for panel, sample in zip(axes[:2], samples, strict=True):
            panel.plot(points, stats.gaussian_kde(sample)(points))
            panel.set_xlabel(label)
        centred = samples[1] - samples[1].mean()
        products = np.array([centred[lag:] @ centred[: len(centred) - lag] for lag in range(41)])
        axes[2].bar(range(41), products / products[0], width=0.5)
        axes[2].set_xlabel("lag")
    for panel, title in zip(grid[0], ("DMC-IS", "MCMC", "MCMC autocorrelation"), strict=True):
        panel.set_title(title)
    return figure


def _predictive(direct: jaxsur.Fit, chain: jaxsur.Fit) -> Figure:
    """The mean over draws of the normal density of a new row, beside the true density."""
    first, second = (
        centre + 3.2 * np.sqrt(variance) * np.linspace(-1, 1, 41)
        for centre, variance in zip(_NEW_ROW @ _BETA, np.diag(_OMEGA), strict=True)
    )

    def density(beta: np.ndarray, omega: np.ndarray) -> np.ndarray:
        means, determinant = beta @ _NEW_ROW.T, np.linalg.det(omega)
        u, rows = first[:, None] - means[:, 0], []
        for value in second:
            v = value - means[:, 1]
            form = omega[:, 1, 1] * u**2 - 2 * omega[:, 0, 1] * u * v + omega[:, 0, 0] * v**2
            rows.append(np.mean(np.exp(-form / determinant / 2) / np.sqrt(determinant), axis=1))
        return np.array(rows) / (2 * np.pi)

    truth = density(_BETA[None], _OMEGA[None])
    levels = truth.max() * np.array([0.02, 0.1, 0.3, 0.5, 0.7, 0.9])
    figure = Figure((9, 4.5), layout="constrained")
    fits = {"DMC-IS": direct, "MCMC": chain}
    for panel, (title, fit) in zip(figure.subplots(1, 2, sharey=True), fits.items(), strict=True):
        estimate = density(fit.draws["beta"], fit.draws["omega"])
        panel.clabel(panel.contour(first, second, estimate, levels, colors="C0"), fmt="%.2f")
        panel.contour(first, second, truth, levels, colors="grey", linestyles="dashed")
        panel.set(title=f"{title} (dashed: the true density)", xlabel="$y_1$", ylabel="$y_2$")
    return figure
