import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsur
from jaxsur import priors
from jaxsur.errors import SpecificationError
from jaxsur.posterior.priors.multipliers import Quantities

MACRO = jaxsur.datasets.load("us_macro").set_index("year")


def johnston(function, investment="I ~ Y + I_lag", lags=(("I_lag", "I"),), data=None):
    return jaxsur.SEM(
        ["C ~ Y", investment],
        MACRO.loc[1970:1979] if data is None else data,
        identities="Y = C + I + Z",
        lags=dict(lags),
        prior=priors.Custom(function),
    )


def test_multipliers_and_stability_match_a_simulated_path(lowered_for_cuda):
    def log_density(p):
        return jnp.where(p["stable"], -(p["long_run[Y,Z]"] ** 2) / 50, -jnp.inf)

    with pytest.warns(jaxsur.MissingDataWarning):
        model = johnston(log_density, "I ~ Y + lag(I) + lag(Y, 2) + lag(Z)", (), MACRO)
    assert lowered_for_cuda() == 1
    pattern = model._resolved.coefficients.density.parameters.pattern
    names = ["impact[Y,Z]", "impact[C,lag(I)]", "long_run[I,Z]", "spectral_radius", "stable"]

    @jax.jit
    def ours(beta):
        p = Quantities(pattern, beta)
        return jax.jit(lambda q: [q[name] for name in names])(p)

    # A zero pivot, complex roots, a nilpotent transition and an explosive one.
    for b1, b2, g, h, z in [
        (1, -0.8, 0.3, 0.1, 0.2),
        (0.5, 0.1, 0.3, -0.25, -0.4),
        (0.5, 0.1, 0, 0, 0),
        (0.5, 0.1, 0.9, 0.2, 0),
    ]:
        with jax.enable_x64(True):
            result = np.array(ours(np.array([1.0, b1, 2, b2, g, h, z])), float)
        k = 1 / (1 - b1 - b2)
        transition = [[g * (1 + b2 * k), 0, h * (1 + b2 * k)], [g * k, 0, h * k], [0, 1, 0]]
        radius = np.abs(np.linalg.eigvals(transition)).max()
        assert_allclose(result[[0, 1, 3, 4]], [k, b1 * k * g, radius, radius < 1], atol=1e-7)
        if radius < 1:
            investment, income = 0, [0, 0]
            for _ in range(500):
                push = g * investment + h * income[-2] + z
                income.append(k * (1 + push))
                investment = b2 * income[-1] + push
            assert_allclose(result[2], investment)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The instruments are weak")
def test_a_prior_on_multipliers_matches_quadrature():
    def log_density(p):
        slopes = jnp.array([p["C[Y]"], p["I[Y]"], p["I[I_lag]"]])
        inside = jnp.all((slopes > 0) & (slopes < 1)) & p["stable"] & (p["impact[Y,Z]"] > 1)
        return jnp.where(inside, -(((p["long_run[Y,Z]"] - 3) / 0.7) ** 2) / 2, -jnp.inf)

    table = (
        johnston(log_density)
        .fit(100_000, seed=0)
        .derive(
            lambda p: {
                f"{name}^{k}": p[name] ** k for name in ("C[Y]", "I[Y]", "I[I_lag]") for k in (1, 2)
            }
        )
    )
    cells = (np.arange(160) + 0.5) / 160
    b1, b2, g = np.meshgrid(0.8 * cells, 0.25 * cells, cells, indexing="ij", sparse=True)
    s = np.cov(MACRO.loc[1970:1979, ["C", "I", "Y", "I_lag"]].T)
    first, second = (1, 0, -b1, 0), (0, 1, -b2, -g)
    uu, uv, vv = (
        sum(s[i, j] * a[i] * b[j] for i, j in np.ndindex(4, 4))
        for a, b in ((first, first), (first, second), (second, second))
    )
    gap = 1 - b1 - b2
    with np.errstate(divide="ignore"):
        long_run = 1 / (1 - b1 - b2 / (1 - g))
    mass = gap**10 * (uu * vv - uv**2) ** -4.5 * np.exp(-(((long_run - 3) / 0.7) ** 2) / 2)
    mass *= g * (1 - b1) < gap
    expected = [(mass * x**k).sum() / mass.sum() for x in (b1, b2, g) for k in (1, 2)]
    assert np.all(np.abs(table["mean"] - expected) < 4 * table["mcse"])
    assert np.all(table["mcse"] < 0.02 * table["sd"])


def test_unknown_names_and_missing_lags_are_refused():
    with pytest.raises(SpecificationError, match=r"impact\[Y,Z\]"):
        johnston(lambda p: p["impact[Y, Z]"])
    for name in ("stable", "long_run[Y,Z]"):
        with pytest.raises(SpecificationError, match="lags="):
            johnston(lambda p, name=name: 1.0 * p[name], lags=())
