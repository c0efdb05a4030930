"""Long printed fits."""

import numpy as np
import pandas as pd
import pytest

import jaxsur
from jaxsur.results.draws import Draws
from jaxsur.results.export.digest import abridged
from jaxsur.results.summaries.parameters import Block, Correlations, system_blocks, vector_block
from jaxsur.runtime.sample import Sample


def draws_of(labels):
    rng, m = np.random.default_rng(0), len(labels)
    data = pd.DataFrame(rng.normal(size=(60, m + 1))).add_prefix("y")
    design = jaxsur.SUR({a: f"y{j} ~ y{m}" for j, a in enumerate(labels)}, data)._design
    omega = np.diag(np.arange(1.0, m + 1) ** 2)
    omega[1, 2] = omega[2, 1] = -0.9 * 2 * 3
    values = {"beta": rng.normal(size=(101, 2 * m))}
    values["omega"] = omega * np.linspace(0.5, 1.5, 101)[:, None, None]
    sample, blocks = Sample(values, np.zeros(101)), system_blocks(design)
    return Draws(
        design, sample, method="dmc", reason="", seed=0, prior="", blocks=blocks, quiet=True
    )


def test_thirty_equations_print_their_coefficients_and_a_digest():
    fit = draws_of(["e0", "<b>", *(f"e{j}" for j in range(2, 30))])
    text, page = str(fit), fit._repr_html_()
    assert len(fit.summary()) == 960
    assert len(text.splitlines()) < 80
    assert all(name in text for name in fit.coefficient_names)
    assert "from 1 (omega[e0,e0]) to 30 (omega[e29,e29]); half are below 15.5" in text
    assert "Strongest: corr[<b>,e2] -0.90" in text
    assert "Not shown: 900 rows of 960. summary() has them all" in text
    assert "Strongest: corr[&lt;b&gt;,e2]" in page
    assert "e29[y30]" in page


@pytest.mark.parametrize("m", [3, 7])
def test_fewer_equations_print_in_full(m):
    fit = draws_of([f"e{j}" for j in range(m)])
    assert all(name in str(fit) for name in fit.summary().index)


def test_random_effects_get_a_digest_and_coefficients_never_do():
    pairs = [(i, j) for i in range(12) for j in range(i + 1, 12)]
    blocks = [
        vector_block("beta", "coefficient", [f"sd_y[x{j}]" for j in range(12)]),
        Block("sd_dam", {}, {f"sd_dam[{j}]": (j,) for j in range(12)}),
        Correlations("cov_dam", {}, {f"corr_dam[{i},{j}]": (i, j) for i, j in pairs}),
    ]
    names = [name for block in blocks for name in block.positions]
    table = pd.DataFrame({"mean": np.arange(90) / 100, "sd": 0.1}, names)
    shown, lines = abridged(table, blocks)
    assert list(shown.index) == names[:12]
    assert lines[0].startswith("sd_dam, posterior means: from 0.12 (sd_dam[0]) to 0.23")
    assert lines[2].startswith("Strongest: corr_dam[10,11] 0.89")
