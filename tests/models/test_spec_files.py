import json
import re
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxsur
from jaxsur import SpecificationError, noise, priors
from jaxsur.models.specification import Specification, from_spec
from jaxsur.priors._plain import from_plain, to_plain
from jaxsur.spec.allowlist import allowlist_only
from jaxsur.spec.formulas import parse
from jaxsur.spec.table import Table
from jaxsur.spec.toml import read_toml

RNG = np.random.default_rng(0)
DATA = pd.DataFrame(RNG.uniform(1, 2, (60, 6)), columns=["y", "x", "z", "w", "a b", "id"]).assign(
    g=["a", "b", "O'Hare"] * 20, a_b=["u", "v"] * 30
)
NAMED = pd.DataFrame([[2, 0.5], [0.5, 1]], index=["b", "a"], columns=["b", "a"])
PRIORS = [
    priors.Jeffreys(np.float32(3)),
    priors.Weak(),
    priors.Adaptive(),
    priors.Normal({"a[x]": 1, "names": 2}, {"x": np.inf, "z": 2}, df=5, scale=NAMED),
    priors.Normal(sd=[1, np.inf]),
    priors.Normal(covariance=NAMED),
    priors.Shrinkage(precision=np.eye(2), proposal=(2, 3), lambda_scale={"a": 1}),
    priors.Hierarchical(["inf", "x"], tau2=(4, 1), B0="scaled"),
    priors.Hierarchical(A0=np.ones((4, 1)), B0=2, B0_df=4, M0=1, mu0=[0.0]),
    priors.RecursiveConjugate([1, 2], mean=1),
    priors.Drifting(mean=[0, 1], drift_df=3, drift_scale=NAMED),
    priors.SpikeSlab(slab=2, df=6),
    priors.Minnesota(tightness=0.3, unit_root=False, own_lag={"names": 0}, level=[1, 2]),
]
NOISES = [noise.Normal(), noise.StudentT(), noise.VAR(2, initial="conditional"), noise.VMA(sd=1)]


@pytest.mark.parametrize(
    ("kind", "package", "examples"), [("prior", priors, PRIORS), ("noise", noise, NOISES)]
)
def test_every_prior_and_noise_survives_strict_json(kind, package, examples):
    for example in examples:
        text = json.dumps(to_plain(example), allow_nan=False)
        assert from_plain(kind, json.loads(text)) == example
    covered = {type(example).__name__ for example in examples}
    assert set(package.__all__) - covered <= {"Custom", "Prior", "Noise"}


def test_a_custom_prior_is_not_written():
    with pytest.raises(SpecificationError, match="Python function"):
        to_plain(priors.Custom(lambda _: 0.0))


@pytest.mark.parametrize(
    ("text", "family", "options"),
    [
        (
            'restrictions = "y[x] > 0"\nweights = "w"\nnoise = {type = "StudentT", df = 5}\n'
            '[prior]\ntype = "normal"\nsd = {"y[x]" = 2, Intercept = inf}',
            jaxsur.SUR,
            {
                "restrictions": "y[x] > 0",
                "weights": "w",
                "noise": noise.StudentT(5),
                "prior": priors.Normal(sd={"y[x]": 2, "Intercept": np.inf}),
            },
        ),
        ('noise = "var:2"', jaxsur.SUR, {"noise": noise.VAR(2)}),
        (
            'endogenous = ["x"]\ninstruments = ["log(z)", "a b"]',
            jaxsur.SEM,
            {"endogenous": "x", "instruments": ["log(z)", "a b"]},
        ),
        ("transition = [0.9, 0.8]", jaxsur.TVP, {"transition": [0.9, 0.8]}),
        (
            'model = "SparseSUR"\nprior = {type = "SpikeSlab", b = 3}',
            jaxsur.SparseSUR,
            {"prior": priors.SpikeSlab(b=3)},
        ),
    ],
)
def test_a_spec_builds_what_python_builds(text, family, options):
    model = from_spec(tomllib.loads(f'equations = ["y ~ x"]\n{text}'), DATA)
    expected = family(["y ~ x"], DATA, **options)
    assert (repr(model), model.prior) == (repr(expected), expected.prior)


def test_the_examples_in_the_docs_build():
    page = (Path(__file__).parents[2] / "docs" / "cli.md").read_text("utf-8")
    examples = re.findall(r"```toml\n(# data: (\w+)\n.*?)```", page, re.DOTALL)
    with pytest.warns(jaxsur.MissingDataWarning):  # Klein's first year has no lags
        models = [from_spec(tomllib.loads(t), jaxsur.datasets.load(name)) for t, name in examples]
    assert [type(model).__name__ for model in models] == ["SUR", "SEM", "TVP", "SUR"]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"restriction": []}, "Did you mean 'restrictions'"),
        ({"draws": 5}, "Put it under [fit]"),
        ({"fit": {"time": "t"}}, "above all tables"),
        ({"fit": {"drawz": 5}}, "Did you mean 'draws'"),
        ({"fit": 5}, "must be a table"),
        ({"fit": {"start": "full"}, "model": "sur"}, "'start' is for model sparse, not sur"),
        ({"equations": {"y": "y ~ x", "time": "w"}}, "under [equations]"),
        ({"equations": []}, "needs equations"),
        ({"equations": [1]}, "must be text"),
        ({"equations": ["y ~ x"] * 2001}, "at most 2,000"),
        ({"equations": "y ~ idd"}, "Did you mean 'id'"),
        ({"equations": "y ~ lgo(x)"}, "Did you mean 'log'"),
        ({"model": "tpv"}, "Did you mean 'tvp'"),
        ({"pooled": "false"}, "true or false"),
        ({"prior": "Shrinkge"}, "Did you mean 'shrinkage'"),
        ({"prior": {"sd": 1}}, "needs a 'type'"),
        ({"prior": {"type": "normal", "means": 1}}, "Did you mean 'mean'"),
        ({"prior": "RecursiveConjugate"}, "needs the key 'precision'"),
        ({"prior": {"type": "custom", "log_density": "0"}}, "Python function"),
        (
            {"prior": {"type": "normal", "covariance": {"names": ["a"], "rows": [1]}}},
            "named matrix",
        ),
        ({"entity": "g"}, "both 'entity' and 'time'"),
        ({"noise": "var:1001"}, "at most 1,000"),
        ({"prior": {"type": "hierarchical", "tau2": [[1, 2], [3]]}}, "wrong shape"),
        ({"version": 2}, "version 2"),
        ({"loadings": json.loads("[" * 20 + "]" * 20)}, "8 deep"),
        ({"transition": 2**200}, "too large"),
    ],
)
def test_mistakes_are_named(changes, message):
    with pytest.raises(SpecificationError, match=re.escape(message)):
        from_spec({"equations": "y ~ x"} | changes, DATA)


@pytest.mark.parametrize(
    "formula",
    [
        "log(y) ~ 0 + np.sqrt(x) + I(x**2 / 3 - z * np.pi) + I(2**-w) + I(id / np.log(2))",
        "y ~ (x + z + w)**2 + x:g + log(`a b`) + Q('id')",
        "y ~ C(g, Treatment(\"O'Hare\")) + C(a_b, Sum, levels=['v', 'u']) + C(x > 1.5)",
        "y ~ bs(x, df=4) + cr(z, knots=[1.5], constraints='center') + poly(w, 2) + scale(id)",
        "y ~ I((g == 'a') * x) + np.where((x > 1.5) & (z < 1.5), x, 0) + np.maximum(x, 1.5)",
        "y ~ . - a_b",
    ],
)
def test_ordinary_formulas_pass_unchanged(formula):
    model, expected = from_spec({"equations": formula}, DATA), jaxsur.SUR(formula, DATA)
    np.testing.assert_array_equal(model._design.xs[0], expected._design.xs[0])


@pytest.mark.parametrize(
    "term",
    [
        "print(x)",
        "eval('x')",
        "I(x.__class__)",
        "I(__builtins__)",
        "I(np)",
        "I(x.T)",
        "np.load('x.npy')",
        "np.log.outer(x, x)",
        "np.log(x, out=z)",
        "np.log(x, z)",
        "{(lambda: x)()}",
        "{[v for v in x]}",
        "I(x[0])",
        "I(f'{x}')",
        "I(*x)",
        "scale(x, **z)",
        "scale(x, _state=z)",
        "C(g, print)",
        "C(g, Treatment(print('a')))",
        "hashed(g, 5)",
        'center(g == "it\'s")',
        "I(x + 9**9**9)",
        "I(x + I(9)**I(99))",
        "I(x + (1 << 99))",
        "I(x + 'a' * 99)",
        "C(g * 99)",
        "C(I(`a b`) + I(a_b) * 99)",
        "I(x * [1, 2])",
        "(x + z + w)**20",
        "((x + z + w + id)**8)**8",
        "*".join(f"I(x + {j})" for j in range(30)),
        ":".join(f"I(x + {j})" for j in range(9)),
        "C(x):C(z):C(w)",
        "bs(x, df=1000000000)",
        "bs(x, 10**9)",
        "poly(x, 500)",
        "bs(bs(x, df=9), df=9)",
        "bs(x, df=400):bs(z, df=400)",
        "lag(x, 1000000000)",
        "I(" + "-" * 150 + "x)",
    ],
    ids=lambda term: term[:30],
)
def test_the_rest_is_refused_before_anything_runs(term, monkeypatch):
    monkeypatch.setattr(
        "formulaic.materializers.base.stateful_eval", lambda *_, **__: pytest.fail("It ran.")
    )
    with pytest.raises(SpecificationError, match="not allowed"):
        from_spec({"equations": f"y ~ z + {term}"}, DATA)


@pytest.mark.parametrize(
    "changes",
    [
        {"equations": "print(y) ~ x"},
        {"equations": ["y ~ x", "w ~ print(z)"]},
        {"equations": "y ~ [x ~ print(z)]"},
        {"endogenous": "print(x)", "instruments": "z"},
        {"endogenous": "x", "instruments": "print(z)"},
        {"identities": "w = x + lag(z.T)"},
        {"equations": "y ~ print(x)", "entity": "g", "time": "w", "model": "tvp"},
    ],
)
def test_every_way_to_a_formula_is_checked(changes, capsys):
    with pytest.raises(SpecificationError, match="not allowed"):
        from_spec({"equations": "y ~ x"} | changes, DATA)
    assert capsys.readouterr().out == ""
    assert jaxsur.SUR("y ~ x.abs()", DATA).labels == ("y",)  # Python's own formulas stay free


def test_the_length_of_a_formula():
    table = Table({f"x{j}": [0.0] for j in range(1000)})
    with allowlist_only():
        assert len(parse(f"x0 ~ {' + '.join(table.names[1:])}", table, "").regressors.terms) == 1000
        with pytest.raises(SpecificationError, match="longer than 20,000"):
            parse("x0 ~ x1" + " + x1" * 4000, table, "")


@pytest.mark.parametrize(
    "formula", ["center(print('ran')) ~ x", "%{% center (print ('ran')) %}% ~ x", "Q(print(1)) ~ ."]
)
def test_nothing_left_of_the_tilde_runs_before_it_is_checked(formula, capsys):
    with pytest.raises(SpecificationError):
        from_spec({"equations": formula}, DATA)
    assert capsys.readouterr().out == ""


def test_exp10_is_a_power_of_ten():
    np.testing.assert_allclose(jaxsur.SUR("y ~ exp10(x)", DATA)._design.xs[0][:, 1], 10**DATA.x)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_files_from_any_editor(tmp_path, encoding, newline):
    path = tmp_path / "model.toml"
    path.write_text('# Ω\n[equations]\n"é" = "y ~ x"\n', encoding, newline=newline)
    assert from_spec(path, DATA).labels == ("é",)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a = 1\nb = “y ~ x”".encode(), r"line 2.*curly quotes"),
        ("a =\xa01\n".encode(), "no-break"),
        (b"a = True\n", "lower case"),
        (b"a = 0,5\n", "decimal point"),
        (b"a = weak\n", "quotes round text"),
        (b"a[x] = 1\n", "quotes round the key"),
        ('a = 1\nb = "é"'.encode("cp1252"), "not UTF-8.*line 2"),
        ("a = 1".encode("utf-16-le"), "UTF-16"),
        (b"a = " + b"[" * 5000, "deep"),
        (b"a" + b".a" * 100_000 + b" = 1", "deep"),
        (b"#" * 4_000_001, "larger"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_unreadable_files_name_the_cause(tmp_path, content, message):
    (tmp_path / "model.toml").write_bytes(content)
    with pytest.raises(SpecificationError, match=message):
        read_toml(tmp_path / "model.toml")


PIECES = "x g z 2 1e9 9 'a' ( ) ) I( C( bs( lag( log( np. , = + - * ** : ~ [ ] { } ` . |"
VALUES = st.recursive(
    st.sampled_from([True, 0, -1, 2.5, np.nan, "", "x", "weak", "y ~ x"]),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from("xa"), inner),
    max_leaves=4,
)
KEYS = sorted(Specification({"equations": "y ~ x"})._top_keys)


@pytest.mark.filterwarnings("ignore")
@settings(max_examples=200, derandomize=True, deadline=None, database=None)
@given(
    st.lists(st.sampled_from(PIECES.split()), max_size=7).map(
        lambda pieces: {"equations": "y ~ " + "".join(pieces)}
    )
    | st.dictionaries(st.sampled_from(KEYS), VALUES, max_size=2)
)
def test_any_spec_gives_a_model_or_our_error(changes):
    try:
        outcome = from_spec({"equations": "y ~ x"} | changes, DATA).labels
    except jaxsur.JaxsurError as error:
        outcome = str(error).splitlines()
    assert 1 <= len(outcome) <= 2
