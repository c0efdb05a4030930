import numpy as np
import pytest
from runtime.test_health import autoregression

from jaxsur.results.summaries.arviz_adapter import _arviz
from jaxsur.runtime import convergence


@pytest.mark.parametrize(("chains", "length"), [(2, 4), (3, 7), (4, 10), (2, 13), (4, 501)])
def test_ess_and_r_hat_are_those_of_arviz(chains, length):
    values = np.vstack([autoregression(0, phi, 4, chains, length) for phi in (-0.8, 0, 0.6, 0.99)])
    values[::4, 0] += 1
    values[1::4] = values[1::4].round(1)  # ties
    ess = [float(_arviz().ess(each, method="mean")) for each in values]
    r_hat = [float(_arviz().rhat(each, method="rank")) for each in values]
    np.testing.assert_allclose(convergence.ess(values), ess, rtol=1e-9)
    np.testing.assert_allclose(convergence.r_hat(values), r_hat, rtol=1e-9)
