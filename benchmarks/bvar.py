"""BVAR against NUTS on the same posterior, and against the packages bvar and impulso.

Neither package integrates over all three hyperparameters, so jaxsur also fits the smaller models
that they do fit exactly. BVAR_PEERS_PYTHON names an interpreter that has both; by default this one.
"""

import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd

import jaxsur
from benchmarks import measure
from benchmarks.measure import Effort, Tables, Throughput
from jaxsur.runtime.threads import cores, serial_blas

_SIZES = [(6, 5, 240), (20, 12, 600)]  # series, lags and rows
_TIGHTNESS = 0.2
_PEERS = {"all": ["NUTS", "bvar"], "tightness": ["impulso"], "none": ["bvar", "impulso"]}
_LARGEST_MEAN_GAP = 5  # Monte Carlo errors
_LARGEST_SD_GAP = 10  # times 1 / √ESS
_BLOCK = 50  # iterations of NUTS in one call
Timed = tuple[Throughput, float]  # with the seconds of a first call


def _series(m: int, rows: int) -> np.ndarray:
    """Levels whose growth is persistent, and moved by two common factors."""
    rng = np.random.default_rng(0)
    growth = rng.normal(size=(rows, 2)) @ rng.normal(size=(2, m)) / 2 + rng.normal(size=(rows, m))
    slopes = 0.4 * np.eye(m) + 0.3 * rng.normal(size=(m, m)) / np.sqrt(m)
    for t in range(1, rows):
        growth[t] += growth[t - 1] @ slopes
    return 100 + (0.2 + growth).cumsum(0)


def _variances(series: np.ndarray) -> np.ndarray:
    """Of the residuals of each series' first-order autoregression, which both packages use."""
    squares = [np.polyfit(each[:-1], each[1:], 1, full=True)[1][0] for each in series.T]
    return np.array(squares) / (len(series) - 3)


def _ours(series: np.ndarray, lags: int, learned: str, effort: Effort) -> Timed:
    """Call it `in_new_process`."""
    measure.forget_compilation_cache()
    options: dict[str, Any] = {"variances": _variances(series)}
    if learned != "all":
        options |= {"sum_of_coefficients": False, "unit_root": False}
    prior = jaxsur.priors.Minnesota(tightness=_TIGHTNESS if learned == "none" else None, **options)
    data = pd.DataFrame(series).add_prefix("y")
    building, model = measure.timed(jaxsur.BVAR, list(data), data, lags=lags, prior=prior)
    cold = building + measure.timed(model.fit, 1000, seed=0, progress=False)[0]
    return measure.fit_throughput(model, "auto", effort), cold


def _named(own: np.ndarray, variances: np.ndarray, **learned: np.ndarray) -> dict[str, np.ndarray]:
    """What a peer is judged on: the fewer the parameters, the larger its smallest ESS."""
    slopes = {f"y{j}[lag(y{j}, 1)]": each for j, each in enumerate(own.T)}
    return slopes | {f"omega[y{j},y{j}]": each for j, each in enumerate(variances.T)} | learned


def _nuts(series: np.ndarray, lags: int, seconds: float) -> Timed:
    """NUTS on the logs of the three hyperparameters alone, and exact draws of B and Ω given them.

    A chain runs on each core, from cross-products that are formed once. Compilation and warm-up
    count only in the second number. Call it `in_new_process`.
    """
    import jax
    import jax.numpy as jnp
    import numpyro
    from jax.scipy.linalg import solve_triangular
    from numpyro.infer import NUTS

    measure.forget_compilation_cache()
    numpyro.enable_x64()
    (rows, m), psi, level = series.shape, _variances(series), series[:lags].mean(0)
    lagged = [series[lags - lag : -lag] for lag in range(1, lags + 1)]
    x, y = np.column_stack([np.ones(rows - lags), *lagged]), series[lags:] - lagged[0]
    # Around a random walk, the dummy rows' responses are zero.
    dummies = np.column_stack([np.eye(m + 1)[m], np.tile(np.vstack([np.diag(level), level]), lags)])
    xx, xy, yy, df = x.T @ x, x.T @ y, y.T @ y + np.diag(psi), 2 * m + 3 + len(y)
    shrinkage = np.outer(np.arange(1, lags + 1) ** 2, psi).ravel()
    modes, sds = np.array([0.2, 1, 1]), np.array([0.4, 1, 1])
    scales = (np.hypot(modes, 2 * sds) - modes) / 2

    def factors(logs: Any) -> tuple[Any, ...]:
        precision = jnp.append(1e-7, shrinkage * jnp.exp(-2 * logs[0]))
        weighted = dummies * jnp.exp(-logs[np.r_[[1] * m, 2], None])
        root = jnp.linalg.cholesky(xx + weighted.T @ weighted + jnp.diag(precision))
        half = solve_triangular(root, xy, lower=True)
        small = jnp.linalg.cholesky(jnp.eye(m + 1) + weighted / precision @ weighted.T)
        log_prior_root = jnp.log(precision).sum() / 2 + jnp.log(jnp.diag(small)).sum()
        return root, half, jnp.linalg.cholesky(yy - half.T @ half), log_prior_root

    def potential(logs: Any) -> Any:
        root, _, scale, log_prior_root = factors(logs)
        hyperprior = ((1 + modes / scales) * logs - jnp.exp(logs) / scales).sum()
        narrowing = jnp.log(jnp.diag(root)).sum() - log_prior_root
        return m * narrowing + df * jnp.log(jnp.diag(scale)).sum() - hyperprior

    def complete(logs: Any, key: Any) -> tuple[Any, Any]:
        (root, half, scale, _), keys = factors(logs), jax.random.split(key, 3)
        diagonal = jnp.sqrt(jax.random.chisquare(keys[0], df - np.arange(m)))
        bartlett = jnp.tril(jax.random.normal(keys[1], (m, m)), -1) + jnp.diag(diagonal)
        upper = solve_triangular(bartlett, scale.T, lower=True)
        noise = jax.random.normal(keys[2], half.shape) @ upper
        b = solve_triangular(root, half + noise, lower=True, trans=1) + np.eye(*xy.shape, -1)
        return b, upper.T @ upper

    kernel, chains, warmup = NUTS(potential_fn=potential, dense_mass=True), cores(), 3 * _BLOCK

    @jax.jit
    def advance(state: Any, key: Any) -> tuple[Any, Any]:
        def step(state: Any, key: Any) -> tuple[Any, Any]:
            state = kernel.sample(state, (), {})
            return state, (jnp.exp(state.z), *complete(state.z, key), state.diverging)

        return jax.lax.scan(step, state, jax.random.split(key, _BLOCK))

    def blocks(state: Any, count: int, seed: int) -> tuple[Any, list[Any]]:
        kept = []
        for key in jax.random.split(jax.random.key(seed), count):
            state, (learned, b, omega, diverging) = jax.device_get(advance(state, key))
            own, variances = (np.diagonal(each, 0, 1, 2).copy() for each in (b[:, 1:], omega))
            kept.append((learned, own, variances, diverging))
        return state, kept

    def together(states: list[Any], count: int, seed: int) -> list[Any]:
        with serial_blas(), ThreadPoolExecutor(chains) as pool:
            return list(
                pool.map(blocks, states, [count] * chains, seed * chains + np.arange(chains))
            )

    start = time.perf_counter()
    states = [kernel.init(jax.random.key(k), warmup, jnp.log(modes)) for k in range(chains)]
    states = [state for state, _ in together(jax.device_get(states), warmup // _BLOCK, 1)]
    pace = measure.timed(together, states, 1, 2)[0]
    cold = time.perf_counter() - start
    spent, runs = measure.timed(together, states, max(2, round(seconds / pace)), 3)
    parts = zip(*(block for _, kept in runs for block in kept), strict=True)
    learned, own, variances, diverging = map(np.concatenate, parts)
    names = dict(zip(["tightness", "sum_of_coefficients", "unit_root"], learned.T, strict=True))
    estimates = measure.chain_estimates(_named(own, variances, **names), chains)
    warnings = (f"{diverging.sum()} divergences",) * bool(diverging.any())
    return Throughput("NUTS", len(own), spent, estimates, warnings, measure.peak_bytes()), cold


def _package(package: str, series: np.ndarray, lags: int, learned: str, seconds: float) -> Timed:
    """The first call is of 100 draws. Tuning and the search for a mode count only in that."""
    with TemporaryDirectory() as folder:
        job, result = Path(folder, "job.npz"), Path(folder, "result.npz")
        options = {"lags": lags, "learned": learned, "seconds": seconds, "tightness": _TIGHTNESS}
        np.savez(job, package=package, series=series, **options)
        script = Path(__file__).with_name("_bvar_peers.py")
        # Without -P, this file would be imported in place of the package bvar.
        subprocess.run([_interpreter(), "-P", script, job, result], check=True)
        found = dict(np.load(result))
    cold, spent, peak = (float(found.pop(name)) for name in ("cold", "seconds", "peak"))
    estimates, draws = measure.chain_estimates(_named(**found)), len(found["own"])
    if "tightness" not in found:  # the draws are independent, so the ESS needs no estimate
        estimates["ess"] = draws
    return Throughput(package, draws, spent, estimates, (), peak), cold


def _interpreter() -> str:
    return os.environ.get("BVAR_PEERS_PYTHON", sys.executable)


def _is_installed(package: str) -> bool:
    code = f"import importlib.util as u; raise SystemExit(u.find_spec({package!r}) is None)"
    if missing := subprocess.run([_interpreter(), "-P", "-c", code]).returncode:
        print(f"Skipping {package}: set BVAR_PEERS_PYTHON to an interpreter that has it.")
    return not missing


def _agree(ours: Throughput, theirs: Throughput) -> bool:
    means, sds = measure.disagreement(ours.estimates.loc[theirs.estimates.index], theirs.estimates)
    fewest = min(each.estimates["ess"].min() for each in (ours, theirs))
    return bool(means < _LARGEST_MEAN_GAP and sds < _LARGEST_SD_GAP / fewest**0.5)


def run(quick: bool) -> Tables:
    present, wrong = ["NUTS", *filter(_is_installed, ["bvar", "impulso"])], []
    for m, lags, length in _SIZES[: 1 if quick else None]:
        series, rows, seconds = _series(m, length), [], 0.3 if quick else 2 if m < 10 else 5
        for learned, peers in _PEERS.items():
            if not (peers := [each for each in peers if each in present]):
                continue
            runs = {
                "jaxsur": measure.in_new_process(_ours, series, lags, learned, Effort.of(quick))
            }
            for peer in peers:
                runs[peer] = (
                    measure.in_new_process(_nuts, series, lags, seconds)
                    if peer == "NUTS"
                    else _package(peer, series, lags, learned, seconds)
                )
            ours = runs["jaxsur"][0]
            for name, (each, cold) in runs.items():
                same = (name, learned) != ("bvar", "all")
                if same and not _agree(ours, each):
                    wrong.append(f"{name} ({m} series, learning {learned})")
                rows.append(
                    {
                        "learned": learned,
                        "sampler": name if same else f"{name}, at the mode: another posterior",
                        "draws": each.draws,
                        "seconds": each.seconds,
                        "ESS/s": each.ess_per_second,
                        "jaxsur's ×": ours.ess_per_second / each.ess_per_second,
                        "cold s": cold,
                        "peak MB": each.peak_bytes / 1e6,
                        "warnings": "; ".join(each.warnings),
                    }
                )
        title = f"{m} series, {lags} lags and {length} rows: the least ESS a second of a warm fit"
        yield title, pd.DataFrame(rows)
    if wrong:
        sys.exit(f"The posterior differs from that of {', '.join(wrong)}, so the speeds are void.")
