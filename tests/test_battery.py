"""A quick case of each count of `make calibration`, and that each count can fail."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxsur
from calibration import command, counting
from calibration.counting import Design, Outcome
from calibration.designs import DESIGNS
from calibration.judging import Marginal, wrong_rows

BY_NAME = {design.name: design for design in DESIGNS}
GRID = np.linspace(-8, 14, 221)
NORMAL = Marginal.on_grid(GRID, -(GRID**2) / 2)
TWO_MODES = Marginal.on_grid(GRID, np.logaddexp(-(GRID**2) / 2, -((GRID - 7) ** 2) / 2 - 3))


def normal_table(mean=0.0, sd=1.0, ess=10_000):
    quantiles = stats.norm.ppf([0.025, 0.5, 0.975], mean, sd)
    columns = ["mean", "sd", "ess", "q2.5", "q50", "q97.5"]
    return pd.DataFrame([[mean, sd, ess, *quantiles]], ["b"], columns)


def missed(kind, table, reference=NORMAL, warning=None, truth=0.0):
    """The targets that a design misses if every fit gives this table and warning."""

    def trial(rng, seed):
        if warning:
            warnings.warn(warning, jaxsur.SamplingWarning, stacklevel=1)
        return counting.outcome(table, {"b": truth}, wrong_rows(table, {"b": reference}))

    design = Design("planted", trial, 3, kind, must_cover=True)
    return counting.missed_targets({design: counting.run(design, 3)})


def test_multimodal_tables_are_right():
    assert [each.faults for each in counting.run(BY_NAME["sur-omitted"], 3)] == [[], [], []]


def test_friendly_data_are_covered_and_raise_no_alarm():
    outcomes = counting.run(BY_NAME["sur-two"], 20)
    assert [(each.faults, each.warnings) for each in outcomes] == [([], [])] * 20
    covered = [hit for each in outcomes for hit in each.covered]
    assert stats.binomtest(sum(covered), 40, 0.95).pvalue > 1e-3


def test_a_wrong_model_that_covers_is_counted():
    design = Design("planted", None, 1, "unfriendly", must_not_cover=True)
    assert counting.missed_targets({design: [Outcome(covered=[True, False])]}) == []
    assert "tests nothing" in counting.missed_targets({design: [Outcome(covered=[True])]})[0]


def test_weak_instruments_are_covered():
    outcomes = counting.run(BY_NAME["iv-n200-k4-f11-r0.99"], 6)
    assert not any(each.faults for each in outcomes)
    assert stats.binomtest(sum(each.covered[0] for each in outcomes), 6, 0.95).pvalue > 1e-3


@pytest.mark.parametrize(
    ("table", "reference"),
    [
        (normal_table(mean=0.1), NORMAL),
        (normal_table(sd=0.93), NORMAL),
        (normal_table(mean=0.4, ess=3), NORMAL),
        (normal_table(), TWO_MODES),
    ],
    ids=["shifted", "narrow", "tiny ESS", "one mode of two"],
)
def test_a_planted_wrong_table_is_counted(table, reference):
    assert missed("unfriendly", table, reference) == ["planted: 3 wrong without a warning"]


def test_monte_carlo_error_is_not_counted():
    assert missed("friendly", normal_table(mean=0.03, sd=1.02)) == []


def test_a_warning_excuses_a_table_but_does_not_make_it_right():
    table, slow = normal_table(), "The chains mix slowly."
    assert missed("unfriendly", table, TWO_MODES, slow) == []
    assert missed("multimodal", table, TWO_MODES, slow) == ["0 of 3 multimodal right, below 95%"]
    assert missed("unfriendly", table, TWO_MODES, "The posterior has 2 modes.") != []


def test_planted_alarms_and_poor_coverage_are_counted():
    table = normal_table()
    assert missed("friendly", table, warning="Look.") == ["3 of 3 friendly warned, above 2%"]
    assert missed("friendly", table, truth=2.0) == ["planted: coverage is 0.000, below 0.91"]


def test_only_mass_beyond_a_valley_makes_a_data_set_multimodal():
    assert not NORMAL.has_mass_away_from(5.0)
    assert TWO_MODES.has_mass_away_from(0.0)


def test_the_command_fails_on_a_missed_target_and_resumes(monkeypatch, tmp_path, capsys):
    arguments = ["--workers", "1", "--out", str(tmp_path)]

    def plant(faults):
        design = Design("planted", lambda rng, seed: Outcome(faults), 2, "unfriendly")
        monkeypatch.setattr(command, "DESIGNS", [design])

    plant(["the mean is off"])
    with pytest.raises(SystemExit, match="2 wrong without a warning"):
        command.main(arguments)
    assert "| planted | unfriendly | 2 | 0 of 2 | 2 | 0 |" in capsys.readouterr().out
    plant([])
    with pytest.raises(SystemExit, match="2 wrong without a warning"):
        command.main([*arguments, "--resume"])
    command.main(arguments)
    assert "| 2 of 2 | 0 |" in (tmp_path / "table.md").read_text("utf-8")
