"""From the options of `TVP` and its prior to a state-space model in standard coordinates."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import betaln, multigammaln

from jaxsur._words import counted
from jaxsur.errors import SpecificationError, _suggest
from jaxsur.posterior.state_space import CovariancePrior, DriftingPosterior
from jaxsur.priors._default import WEAK_SD
from jaxsur.priors._drifting import Drifting
from jaxsur.priors._values import freeze, is_matrix, positions, square
from jaxsur.spec.design import Design

# Standard deviations from zero at which 90% of a regressor's mean square is its mean's.
_FAR_FROM_ZERO = 3
_MOST_NAMED = 6


class Structure(NamedTuple):
    """What the options mean for one design."""

    loadings: np.ndarray  # (K, q)
    names: tuple[str, ...]  # of the states
    transition: np.ndarray  # (q, q)
    fixed: np.ndarray  # (K,): the coefficients held constant
    drifting: np.ndarray  # (q,)
    forms: dict[str, str]  # of "omega", "drift" and, with two levels, "deviation"


def _terms(design: Design) -> list[str]:
    return [term for terms in design.terms for term in terms]


def _vector(name: str, value: Any, names: Sequence[str], default: Any = np.nan) -> np.ndarray:
    """A frozen value for each name. In a mapping, a bare term stands for every `label[term]`."""
    if not isinstance(value, Mapping):
        if np.ndim(value) and np.shape(value) != (len(names),):
            raise SpecificationError(
                f"{name} has {counted(len(value), 'value')}. Give one number, or one for each of "
                f"{', '.join(names)}."
            )
        return np.full(len(names), value, float)
    result = np.full(len(names), default, float)
    for key in sorted(value, key=lambda key: key in names):
        found = [i for i, each in enumerate(names) if each == key or each.endswith(f"[{key}]")]
        if not found:
            raise SpecificationError(f"{name} names an unknown {key!r}. {_suggest(key, names)}")
        result[found] = value[key]
    if (absent := np.isnan(result)).any():
        first = names[int(absent.argmax())]
        raise SpecificationError(f"{name} has no value for {first!r}; add one.")
    return result


def _matrix(name: str, value: Any, names: Sequence[str], default: Any = np.nan) -> np.ndarray:
    if is_matrix(value):
        return square(name, value, len(names), f"rows for it ({', '.join(names)})", names)
    return np.diag(_vector(name, value, names, default))


def _loadings(design: Design, pooled: bool, given: Any) -> tuple[np.ndarray, tuple[str, ...]]:
    coefficients, terms = design.coefficient_names, _terms(design)
    if given is None:
        if not pooled:
            return np.eye(len(terms)), coefficients
        names = tuple(dict.fromkeys(terms))
        return np.array([[term == name for name in names] for term in terms], float), names
    if pooled:
        raise SpecificationError("pooled=True sets the loadings itself. Give one or the other.")
    if isinstance(given, pd.DataFrame) and not pd.api.types.is_integer_dtype(given.index):
        if sorted(map(str, given.index)) != sorted(coefficients):
            raise SpecificationError(f"Name the rows of loadings {', '.join(coefficients)}.")
        given = given.rename(index=str).loc[list(coefficients)]
    matrix = np.array(freeze("loadings", given, axes=2))
    if matrix.ndim != 2 or len(matrix) != len(terms) or not matrix.any(0).all():
        raise SpecificationError(
            f"loadings needs a row for each of the {len(terms)} coefficients, and for each state "
            "a column that is not all zero."
        )
    if isinstance(given, pd.DataFrame) and given.columns.is_unique:
        return matrix, tuple(map(str, given.columns))
    return matrix, tuple(f"state{i}" for i in range(matrix.shape[1]))


def structure(
    design: Design,
    pooled: bool,
    loadings: Any,
    transition: Any,
    constant: Iterable[str] | str,
    forms: dict[str, str],
) -> Structure:
    if not design.coefficient_names:
        raise SpecificationError("There is no coefficient to drift. Add a term, or use SUR.")
    loadings, names = _loadings(design, pooled, loadings)
    fixed = np.zeros(len(loadings), bool)
    for key in constant if np.iterable(constant) and not isinstance(constant, str) else [constant]:
        fixed[positions("constant", str(key), design)] = True
    drifting = ~loadings[fixed].any(0)
    value = 1.0 if transition is None else freeze("transition", transition, axes=2)
    if isinstance(value, float):
        value = np.where(drifting, value, 1.0)
    matrix = _matrix("transition", value, names, 1.0)
    if (moving := ~drifting & (matrix != np.eye(len(names))).any(1)).any():
        raise SpecificationError(
            f"{names[moving.argmax()]} is held constant, but transition moves it. Give it a row "
            "of the identity matrix, or take it out of constant."
        )
    if (radius := np.abs(np.linalg.eigvals(matrix)).max()) > 1 + 1e-4:
        raise SpecificationError(
            f"transition has a root of size {radius:g}, so the states explode. Keep its roots "
            "within the unit circle or on it."
        )
    return Structure(loadings, names, matrix, fixed, drifting, forms)


def uncentred(design: Design, shape: Structure) -> tuple[str, ...]:
    """The warning that a slope drifts on a regressor far from zero, beside an intercept.

    A step η in the slope moves the level by x̄ η. Unless the intercept's steps can offset that, as
    with a full covariance, the data measure the level's drift and say little about the slope's.
    """
    columns, intercepts = list[np.ndarray](), []
    for j, x in enumerate(design.xs):
        x = x if design.observed is None else x[design.observed[:, j]]
        constant = np.flatnonzero((x == x[0]).all(0) & (x[0] != 0)) + len(columns)
        columns += list(x.T)
        intercepts += [constant] * x.shape[1]
    drifts = np.asarray(shape.loadings[:, shape.drifting].any(1))
    exposed = np.array(
        [
            len(own) > 0
            and i not in own
            and not (shape.forms["drift"] == "full" and drifts[own].any())
            for i, own in enumerate(intercepts)
        ]
    )
    far = []
    for state in np.flatnonzero(shape.drifting):
        loads = shape.loadings[:, state]
        if exposed[loads != 0].all():
            values = np.concatenate([loads[i] * columns[i] for i in np.flatnonzero(loads)])
            if abs(mean := values.mean()) > _FAR_FROM_ZERO * (sd := values.std()):
                far.append(f"{shape.names[state]} (mean {mean:.3g}, sd {sd:.3g})")
    if not far:
        return ()
    more = f" and {len(far) - _MOST_NAMED} more" * (len(far) > _MOST_NAMED)
    return (
        "A drifting slope's regressor is far from zero against its standard deviation, in "
        f"{', '.join(far[:_MOST_NAMED])}{more}. The slope's drift then acts as a drift in the "
        "level, and its path depends on where the regressor's zero is. Subtract the regressor's "
        "mean, in the data or with center(x), or list the term in `constant`.",
    )


def time_axis(index: pd.Index, periods: np.ndarray) -> pd.Index:
    """Labels for every period. Where those of the gaps cannot be told, the periods' numbers."""
    n = periods[-1] + 1
    if n == len(index):
        return index
    if index.dtype.kind in "iuf":
        values = np.interp(np.arange(n), periods, index.to_numpy(float))
        values = values if index.dtype.kind == "f" else values.round().astype(int)
        return pd.Index(values, name=index.name)
    if index.inferred_type == "string" and all(re.fullmatch(r"\d{4}-?[Qq]\d", t) for t in index):
        index = pd.PeriodIndex(index, freq="Q")
    elif index.inferred_type in ("string", "date", "datetime"):
        index = pd.to_datetime(index, format="ISO8601", errors="coerce")
    if isinstance(index, pd.PeriodIndex):
        full = pd.period_range(index[0], index[-1], name=index.name)
        full = full[:: max((len(full) - 1) // (n - 1), 1)]
        if len(full) == n and full[periods].equals(index):
            return full
    if isinstance(index, pd.DatetimeIndex):
        months = 12 * (index[-1].year - index[0].year) + index[-1].month - index[0].month
        step = max(months // (n - 1), 1)
        even = (index[-1] - index[0]) / (n - 1)
        # Calendar days keep the hour when the clocks change.
        days = pd.DateOffset(days=max(round(even / pd.Timedelta(days=1)), 1))
        for offset in (pd.offsets.MonthEnd(step), pd.DateOffset(months=step), "B", days, even):
            dates = pd.date_range(index[0], periods=n, freq=offset, name=index.name)
            if (dates[periods] == index).all():
                return dates
    return pd.RangeIndex(n, name="period")


def _covariance_prior(
    prefix: str,
    form: str,
    names: Sequence[str],
    free: np.ndarray,
    units: np.ndarray,
    weak: np.ndarray | None,
    prior: Drifting,
    periods: int,
    shared: tuple[Sequence[str], np.ndarray] | None = None,
) -> CovariancePrior:
    """`weak` holds half-normal scales in the data's units; Ω has none. See `CovariancePrior`."""
    copies = np.zeros(len(names), int)
    if form == "scalar":
        names, copies = ["all"] * len(names), np.maximum(np.cumsum(free) - 1, 0)
    elif form.startswith("shared") and shared is not None:
        names, copies = shared
    rows = list(dict.fromkeys(name for name, used in zip(names, free, strict=True) if used))
    d, full = len(rows), form in ("full", "shared")
    place = np.array([rows.index(name) if name in rows else 0 for name in names])
    belongs = (place == np.arange(d)[:, None]) & free

    def typical(values: np.ndarray) -> np.ndarray:
        return np.asarray(np.exp(belongs @ np.log(values) / belongs.sum(1)))

    own = typical(units)
    embedding = np.zeros((copies.max() + 1, len(names), d))
    embedding[copies, np.arange(len(names)), place] = free * own[place] / units
    linked = copies == copies[:, None] if full else np.eye(len(names))
    pattern = linked * np.outer(free * own[place], free * own[place])
    df, given = getattr(prior, f"{prefix}df"), getattr(prior, f"{prefix}scale")
    if df is None and weak is not None:
        scale, constant = typical(weak) / own, -d * math.log(math.pi)
        if full:
            if periods * len(embedding) < d + 2:
                raise SpecificationError(
                    f"{counted(periods, 'period is', 'periods are')} too few for a full {d} x {d} "
                    "covariance under the default prior. Make it diagonal, or give "
                    f"priors.Drifting {prefix}df and {prefix}scale."
                )
            later = np.arange(d)  # a column's partial correlations are beta variates
            scale, constant = np.diag(scale), constant - later @ betaln((later + 1) / 2, 0.5)
        return CovariancePrior(embedding, place, pattern, scale, None, np.float64(constant))
    size = d if full else 1
    if df is None:
        df, matrix = size + 2.0, np.eye(d)
    else:
        matrix = _matrix(f"{prefix}scale", given, rows) / own / own[:, None]
    if df <= size - 1:
        raise SpecificationError(
            f"An inverse Wishart prior on a {d} x {d} matrix is improper unless {prefix}df > "
            f"{d - 1}. Raise it."
        )
    if not full and np.count_nonzero(matrix) > d:
        raise SpecificationError(
            f"{prefix}scale has entries off its diagonal, but that covariance is {form}. Give a "
            "diagonal, or make the covariance full."
        )
    root = np.linalg.cholesky(matrix)
    constant = df * np.log(np.diag(root)).sum() + d * (1 - df / 2) * math.log(2)
    constant -= multigammaln(df / 2, size) * (d // size)
    scale = root if full else np.diag(root)
    return CovariancePrior(embedding, place, pattern, scale, np.float64(df), np.float64(constant))


def state_space(
    design: Design, periods: np.ndarray, shape: Structure, prior: Drifting
) -> DriftingPosterior:
    (rows, m), n, (count, q) = design.y.shape, periods[-1] + 1, shape.loadings.shape
    seen = np.ones((rows, m), bool) if design.observed is None else design.observed
    owner = np.repeat(np.arange(m), [len(terms) for terms in design.terms])
    x, y, observed = np.zeros((m, n, count)), np.zeros((m, n)), np.zeros((m, n))
    y[:, periods], observed[:, periods] = design.y.T, seen.T
    y_units, y_sds, centres, sizes = np.ones(m), np.ones(m), np.zeros(m), np.ones(count)
    for j, own in enumerate(design.xs):
        x[j][np.ix_(periods, owner == j)] = own
        response, own = design.y[seen[:, j], j], own[seen[:, j]]
        size = np.sqrt((own**2).mean(0))
        sizes[owner == j] = np.where(size > 0, size, 1)
        own = own / sizes[owner == j]
        both = np.column_stack([response, np.ones(len(own))])
        residuals, level = (both - own @ np.linalg.lstsq(own, both)[0]).T
        centres[j] = response.mean() if level @ level < 1e-12 * len(own) else 0.0
        y_sds[j] = np.sqrt(np.mean((response - centres[j]) ** 2))
        # Differences leave out the slow drift that inflates least-squares residuals.
        rough = np.sqrt(np.mean(np.diff(residuals) ** 2) / 2)
        y_units[j] = rough if rough > 1e-10 * y_sds[j] else y_sds[j]

    def per_state(values: np.ndarray) -> np.ndarray:
        loads = np.abs(shape.loadings)
        logs = np.log(values[:, None] / np.where(loads > 0, loads, 1))
        return np.asarray(np.exp((logs * (loads > 0)).sum(0) / (loads > 0).sum(0)))

    units, coefficient_sds = y_units[owner] / sizes, y_sds[owner] / sizes
    state_units = per_state(units)
    y, x = y / y_units[:, None], x / y_units[:, None, None]
    z = x @ (shape.loadings * state_units)
    transition = shape.transition * state_units / state_units[:, None]

    # The g-prior of `Weak`, for the states of all equations at once.
    relative = (z * (y_units / y_sds)[:, None, None]).reshape(-1, q)
    target = (observed * (centres / y_sds)[:, None]).ravel()
    mean = np.linalg.lstsq(relative, target)[0] * state_units
    if prior.mean is not None:
        mean = _vector("mean", prior.mean, shape.names, mean)
    if prior.covariance is not None:
        root = np.linalg.cholesky(_matrix("covariance", prior.covariance, shape.names))
        root = root / state_units[:, None]
    else:
        _, values, vectors = np.linalg.svd(relative, full_matrices=False)
        if len(values) < q or values[-1] < 1e-7 * values[0]:
            raise SpecificationError(
                "The data do not tell the states apart, so the default prior has no scale. Remove "
                "collinear terms, or give priors.Drifting a covariance."
            )
        sharing = np.array([len(set(owner[column != 0])) for column in shape.loadings.T])
        root = np.sqrt(sharing * rows)[:, None] * WEAK_SD * vectors.T / values

    everything = np.ones(m, bool)
    parts = {
        "omega": _covariance_prior(
            "", shape.forms["omega"], design.labels, everything, y_units, None, prior, n
        )
    }
    if shape.drifting.any():
        # Over the sample, the shocks add up to so many periods' variance.
        horizon = (np.minimum(np.diag(transition)[:, None] ** 2, 1) ** np.arange(n)).sum(1)
        weak = WEAK_SD * per_state(coefficient_sds) / np.sqrt(horizon)
        form = shape.forms["drift"]
        parts["drift"] = _covariance_prior(
            "drift_", form, shape.names, shape.drifting, state_units, weak, prior, n
        )
    exposure = None
    if "deviation" in shape.forms and not shape.fixed.all():
        weak = coefficient_sds / np.sqrt(np.bincount(owner)[owner])
        form, names, shared = (
            shape.forms["deviation"],
            design.coefficient_names,
            (_terms(design), owner),
        )
        parts["deviation"] = _covariance_prior(
            "deviation_", form, names, ~shape.fixed, units, weak, prior, n, shared
        )
        exposure = (x * units)[None] @ parts["deviation"].embedding[:, None]
    for name in ("drift", "deviation"):
        if name not in parts and getattr(prior, f"{name}_df") is not None:
            raise SpecificationError(
                f"The prior has {name}_df, but this model has no {name}. Leave it out, or change "
                "the model's deviation or constant."
            )
    diagonal = np.diag(transition).copy()
    return DriftingPosterior(
        y,
        z,
        None if observed.all() else observed,
        exposure,
        diagonal if (transition == np.diag(diagonal)).all() else transition,
        mean / state_units,
        root,
        parts,
        y_units,
        state_units,
        shape.loadings,
    )
