"""Fixed effects against pyfixest, and random effects against NUTS on NumPyro's usual model."""

import sys
from concurrent.futures import ThreadPoolExecutor
from importlib.util import find_spec
from typing import Any

import numpy as np
import pandas as pd

import jaxsur
from benchmarks import measure
from benchmarks.measure import Effort, Tables, Throughput
from jaxsur.runtime.threads import cores
from replicate import blue_tits

_FORMULAS = ["y1 ~ x1 + x2 + x3", "y2 ~ x1 + x4 + x5"]
_FACTORS = ["worker", "firm"]
_LARGEST_MEAN_GAP = 5  # Monte Carlo errors
_LARGEST_SD_GAP = 10  # times 1 / √ESS
_LARGEST_GAP = 1e-3  # standard errors between two least-squares estimates
# The share of rows in which a worker is at a random firm. Few moves connect the levels weakly.
_MOBILITY = {"at random": 1.0, "1 row in 20 moves": 0.05}


def _panel(rows: int, mobility: float) -> pd.DataFrame:
    rng, workers, firms = np.random.default_rng(0), rows // 20, rows // 1000
    worker = rng.integers(workers, size=rows)
    home = rng.integers(firms, size=workers)[worker]
    firm = np.where(rng.random(rows) < mobility, rng.integers(firms, size=rows), home)
    data = {"worker": worker, "firm": firm}
    for name in ("x1", "x2", "x3", "x4", "x5", "y1", "y2"):
        effects = rng.normal(size=workers)[worker] + rng.normal(size=firms)[firm]
        data[name] = effects + rng.normal(size=rows)
    data["y2"] += data["y1"] / 2 + data["x4"]
    data["y1"] += data["x1"] - data["x2"]
    return pd.DataFrame(data, copy=False)


def _fixed(package: str, rows: int, mobility: float, repeats: int) -> dict[str, Any]:
    """Call it `in_new_process`. Each time runs from the DataFrame to the table of estimates."""
    measure.forget_compilation_cache()
    if package == "pyfixest":
        import pyfixest

    def model() -> jaxsur.SUR:
        return jaxsur.SUR(_FORMULAS, data, absorb=_FACTORS)

    def call() -> pd.DataFrame:
        if package == "jaxsur":
            return model().fit(seed=0, progress=False).summary()
        options = {"vcov": "iid", "fixef_rm": "none", "copy_data": False, "lean": True}
        formulas = [f"{each} | {' + '.join(_FACTORS)}" for each in _FORMULAS]
        return pd.concat([pyfixest.feols(each, data, **options).tidy() for each in formulas])

    data = _panel(rows, mobility)
    before, (cold, table) = measure.peak_bytes(), measure.timed(call)
    peak = measure.peak_bytes()
    seconds = float(np.median([measure.timed(call)[0] for _ in range(repeats)]))
    if package == "jaxsur":
        table = model().classical("ols").summary()
    return {
        "cold s": cold,
        "seconds": seconds,
        "peak MB": peak / 1e6,
        "MB added": (peak - before) / 1e6,
        "least squares": table.to_numpy()[:, :2].T,
    }


def _fixed_effects(quick: bool) -> Tables:
    packages, rows, repeats = ["jaxsur", "pyfixest"], [], Effort.of(quick).repeats
    if find_spec(packages[1]) is None:
        print(f"Skipping {packages.pop()}: install jaxsur's extra `bench`.")
    cases = [(1_000_000, name) for name in _MOBILITY] + [(4_000_000, "at random")]
    for size, name in [(20_000, "at random")] if quick else cases:
        runs = [measure.in_new_process(_fixed, p, size, _MOBILITY[name], repeats) for p in packages]
        ours, *peers = [each.pop("least squares") for each in runs]
        if any(np.abs((ours[0] - theirs[0]) / theirs[1]).max() > _LARGEST_GAP for theirs in peers):
            sys.exit("Least squares differs from pyfixest's, so the times are void.")
        key = {"rows": size, "levels": f"{size // 20:,} and {size // 1000:,}", "matching": name}
        for package, each in zip(packages, runs, strict=True):
            ratio = each["seconds"] / runs[-1]["seconds"] if peers else np.nan
            rows.append(key | {"package": package} | each | {"time / pyfixest's": ratio})
    yield "Two equations with two absorbed factors, from the data to the table", pd.DataFrame(rows)


def _ours(groups: list[str], effort: Effort) -> tuple[Throughput, float]:
    """A warm run, and the seconds of a first default fit. Call it `in_new_process`."""
    measure.forget_compilation_cache()
    chicks = blue_tits.stand_in()
    building, model = measure.timed(jaxsur.SUR, blue_tits.EQUATIONS, chicks, groups=groups)
    cold = building + measure.timed(model.fit, seed=0, progress=False)[0]
    return measure.fit_throughput(model, "auto", effort), cold


def _nuts(groups: list[str], centred: bool, quick: bool) -> tuple[Throughput, float]:
    """The same posterior with every effect sampled, in a chain on each core.

    Compilation and warm-up count only in the second number, the time of the whole run.
    """
    import jax
    import jax.numpy as jnp
    import numpyro
    from numpyro import distributions as laws
    from numpyro.infer import NUTS

    measure.forget_compilation_cache()
    numpyro.enable_x64()
    chicks, labels = blue_tits.stand_in(), ["tarsus", "back"]
    terms = ["Intercept", "sex[T.Male]", "sex[T.UNK]", "hatchdate"]
    sexes = [chicks["sex"] == "Male", chicks["sex"] == "UNK"]
    x = np.column_stack([np.ones(len(chicks)), *sexes, chicks["hatchdate"]])
    y, (basis, triangle) = chicks[labels].to_numpy(), np.linalg.qr(x)
    scale = 2 * np.sqrt(np.linalg.lstsq(x, y)[1] / (len(x) - len(terms)))

    def log_normal(rows: Any, sd: Any, r: Any) -> Any:
        """The log density of bivariate normal rows, written out: it is faster than a solve."""
        first, second = (rows / sd).T
        squares = (first**2 - 2 * r * first * second + second**2).sum() / (1 - r**2)
        return -squares / 2 - len(rows) * (jnp.log(sd).sum() + jnp.log1p(-(r**2)) / 2)

    def flat(name: str, *shape: int) -> Any:
        return numpyro.sample(name, laws.ImproperUniform(laws.constraints.real, (), shape))

    def model() -> None:
        theta = flat("theta", len(terms), 2)  # on orthonormal regressors
        numpyro.deterministic("beta", np.linalg.inv(triangle) @ theta)
        errors = y - basis @ theta
        for name in groups:
            sd = numpyro.sample(f"sd_{name}", laws.HalfNormal(scale).to_event(1))
            r = numpyro.sample(f"corr_{name}", laws.Uniform(-1, 1))
            effects = flat(name, chicks[name].nunique(), 2)
            if centred:
                numpyro.factor(f"prior_{name}", log_normal(effects, sd, r))
            else:
                numpyro.factor(f"prior_{name}", -(effects**2).sum() / 2)
                effects = effects @ jnp.array([[1, r], [0, jnp.sqrt(1 - r**2)]]) * sd
            errors -= effects[pd.factorize(chicks[name])[0]]
        sd, r = jnp.exp(flat("log_sd", 2)), numpyro.sample("corr", laws.Uniform(-1, 1))
        numpyro.deterministic("omega", jnp.array([sd[0] ** 2, r * sd.prod(), sd[1] ** 2]))
        # Jeffreys's prior on Ω is flat in the log sds.
        numpyro.factor("rows", log_normal(errors, sd, r) - 1.5 * jnp.log1p(-(r**2)))

    chains, (warmup, blocks) = cores(), (300, 2) if quick else (1000, 5)
    kernel = NUTS(model, dense_mass=[("theta",)])

    def sweep(state: Any, _: None) -> tuple[Any, Any]:
        state = kernel.sample(state, (), {})
        return state, (kernel.postprocess_fn((), {})(state.z), state.diverging)

    # One program warms up and samples, where MCMC.run would compile again at each call.
    advance = jax.jit(lambda state: jax.lax.scan(sweep, state, length=warmup))

    def warm_up() -> list[Any]:
        return [advance(kernel.init(jax.random.key(k), warmup))[0] for k in range(chains)]

    def sample(state: Any) -> list[Any]:
        kept = []
        for _ in range(blocks):
            state, block = jax.block_until_ready(advance(state))
            kept.append(block)
        return kept

    preparing, states = measure.timed(lambda: jax.block_until_ready(warm_up()))
    with ThreadPoolExecutor(chains) as pool:
        seconds, kept = measure.timed(lambda: [b for own in pool.map(sample, states) for b in own])
    found, diverging = jax.tree.map(lambda *parts: np.concatenate(parts), *kept)
    names = {
        "beta": [f"{label}[{term}]" for term in terms for label in labels],
        "omega": ["omega[tarsus,tarsus]", "omega[tarsus,back]", "omega[back,back]"],
    }
    for name in groups:
        names[f"sd_{name}"] = [f"sd_{name}[{label}]" for label in labels]
        names[f"corr_{name}"] = [f"corr_{name}[tarsus,back]"]
    draws = {
        name: column
        for key, own in names.items()
        for name, column in zip(own, found[key].reshape(-1, len(own)).T, strict=True)
    }
    method = "NUTS, centred" if centred else "NUTS, non-centred"
    warnings = (f"{int(diverging.sum())} divergences",) * bool(diverging.any())
    estimates = measure.chain_estimates(draws, chains)
    run = Throughput(method, len(diverging), seconds, estimates, warnings, measure.peak_bytes())
    return run, preparing + seconds


def _random_effects(quick: bool) -> Tables:
    rows, agrees = [], True
    for groups in (blue_tits.GROUPS[:1], blue_tits.GROUPS):
        ours = measure.in_new_process(_ours, groups, Effort.of(quick))
        peers = [measure.in_new_process(_nuts, groups, each, quick) for each in (False, True)]
        best = max((run for run, _ in peers), key=lambda run: run.ess_per_second)
        means, sds = measure.disagreement(ours[0].estimates, best.estimates)
        agrees &= means < _LARGEST_MEAN_GAP
        agrees &= sds < _LARGEST_SD_GAP / best.estimates["ess"].min() ** 0.5
        rows += [
            {
                "groups": ", ".join(groups),
                "sampler": run.method,
                "draws": run.draws,
                "seconds": run.seconds,
                "ESS/s": run.ess_per_second,
                "× better NUTS": run.ess_per_second / best.ess_per_second,
                "cold s": cold,
                "peak MB": run.peak_bytes / 1e6,
                "warnings": "; ".join(run.warnings),
            }
            for run, cold in (ours, *peers)
        ]
    title = "Random effects in 828 rows and 106 levels: the least ESS a second of a warm fit"
    yield title, pd.DataFrame(rows)
    if not agrees:
        sys.exit("The posterior differs from that of NUTS, so the speeds are void.")


def run(quick: bool) -> Tables:
    yield from _fixed_effects(quick)
    yield from _random_effects(quick)
