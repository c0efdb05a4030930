"""Refuse designs that have no posterior. Every check is unaffected by the data's units."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from jaxsur._words import counted
from jaxsur.errors import DataError, ImproperPosteriorError
from jaxsur.spec.design import Design

# A unit vector this near to a subspace lies in it, but for rounding. The cube of a calendar year
# is 1e-8 from the lower powers, and a response with R² = 1 - 1e-10 is 1e-5 from its regressors.
_ROUNDING = 1e-12
# A smaller part of a unit null vector is noise, not membership of the dependence.
_SUPPORT = 1e-6
# Shares printed to three decimals miss their total by up to half of this each.
_SHARE_ROUNDING = 1e-3


def check_design(design: Design, *, flat: bool) -> None:
    """Refuse constant or exactly fitted responses and shares that sum to one.

    With `flat`, the data alone must identify the coefficients, so also refuse too few rows and
    collinear regressors.
    """
    data = design.compressed
    responses, constants = _unit(data.y), _unit(data.constants)
    beyond = " beyond the fixed effects" * (design.absorbed is not None)
    for j, (label, response, terms, x, n) in enumerate(
        zip(design.labels, design.responses, design.terms, data.xs, design.counts, strict=True)
    ):
        y, constant = responses[:, j], constants[:, [j]]
        if flat and n <= len(terms):
            raise DataError(
                f"Equation {label!r} has too few rows: {n}{beyond} for "
                f"{counted(len(terms), 'coefficient')}. It needs at least {len(terms) + 1}; add "
                "rows or remove regressors."
            )
        doubtful = not _clearly_independent(np.column_stack([x, y]))
        rank, null = _null_space(_unit(x)) if doubtful else (len(terms), np.zeros(0))
        if flat and null.size:
            _refuse_collinear(label, terms, x, null, n < design.free_rows)
        if np.linalg.norm(_residual(y, constant)) < _ROUNDING:
            raise DataError(
                f"Equation {label!r}: the response {response!r} is constant on the "
                f"{counted(n, 'row')} used, so there is no error to model. Remove the equation."
            )
        # With as many regressors as rows any response is fitted; only a prior can say more.
        if doubtful and rank < n and _exact_combinations(y[:, None], x).size:
            raise DataError(
                f"Equation {label!r} fits exactly: {response!r} is a linear combination of its "
                "regressors, so its error variance is zero. Remove the equation, or the regressor "
                "that makes it an identity."
            )
    _check_shares(design)


def check_proper(design: Design) -> None:
    """Refuse a design in which some coefficients make the residuals linearly dependent.

    There det U'U = 0, and the posterior does not integrate unless the prior on the covariance has
    a positive scale. A combination of responses must then lie in the span of the regressors of
    just those equations that it involves, so equations are discarded until that is so.
    Only the rows that observe all of those equations count against it.
    """
    _check_shares(design)
    active = np.arange(len(design.labels))
    while len(active):
        together = _observed_together(design, active)
        names = _list(design.labels[j] for j in active)
        if not len(together.y):
            raise ImproperPosteriorError(
                f"The posterior is improper under this prior: no row observes all of {names}, so "
                "nothing keeps their covariance from being singular. Use prior=priors.Adaptive()."
            )
        data = together.compressed
        regressors = np.hstack([data.xs[j] for j in active])
        if _clearly_independent(np.hstack([regressors, data.y[:, active]])):
            return
        null = _exact_combinations(_unit(data.y[:, active]), regressors)
        involved = _support(null)
        if involved.all():
            if problem := shared_response(design):
                raise ImproperPosteriorError(f"The posterior is improper. {problem}")
            rows = (
                f"{together.free_rows} {'rows' if together is design else 'jointly observed rows'}"
            )
            rows += " beyond the fixed effects" * (design.absorbed is not None)
            raise ImproperPosteriorError(
                "The posterior is improper under this prior: some coefficients make the residuals "
                f"of {names} linearly dependent "
                f"({rows} for {len(active)} responses and {regressors.shape[1]} "
                "coefficients). Use prior=priors.Adaptive(), or give your prior df and scale, or "
                "use fewer equations or regressors."
            )
        active = active[involved]


def shared_response(design: Design) -> str | None:
    """What is wrong with regressions that explain one variable twice."""
    if design.entity is not None:
        return None
    for name, count in Counter(design.responses).items():
        if count > 1:
            own = [j for j, response in enumerate(design.responses) if response == name]
            terms = design.terms[own[0]]
            common = [t for t in terms if t != "Intercept" and t in design.terms[own[1]]]
            return (
                f"Equations {_list(design.labels[j] for j in own)} have the same left-hand side, "
                f"{name!r}, so they determine another variable too, as supply and demand determine "
                f"a price. Use jaxsur.SEM with endogenous={next(iter(common), '...')!r} "
                "(--endogenous), or whichever variable it is; or fit each equation alone."
            )
    return None


def check_ties(design: Design, df: float, prior_df: float) -> None:
    """Refuse tied responses that t errors, with as few as `df` degrees of freedom, collapse on to.

    Fit the tied rows exactly and let the scale σ of those r equations vanish: every other row
    costs only σ^(df + m), against σ^(-r n) from the determinant and σ^k from the volume of the k
    coefficients held in place (Fernández and Steel 1999). Without a positive scale in the prior on
    Ω the power must be positive. Each equation is tried alone, and then all together.
    """
    m = len(design.labels)
    observed = np.ones(design.y.shape, bool) if design.observed is None else design.observed
    for group in [[j] for j in range(m)] + [list(range(m))] * (m > 1):
        rows = np.flatnonzero(observed[:, group].all(axis=1))
        if not len(rows):
            continue
        values = design.y[rows][:, group]
        _, codes = np.unique(values if len(group) > 1 else values[:, 0], False, True, axis=0)
        tied = rows[codes.ravel() == np.bincount(codes.ravel()).argmax()]
        pairs = [(_unit(design.y[tied, j, None]), design.xs[j][tied]) for j in group]
        if len(tied) < 2 or not all(_exact_combinations(y, x).size for y, x in pairs):
            continue
        others = np.asarray(observed[:, group].any(axis=1))
        others[tied] = False
        held = sum(_null_space(_unit(x))[0] for _, x in pairs)
        gain = design.counts[group].sum() + len(group) * prior_df - held
        if np.sum(df + observed[others].sum(axis=1)) <= gain:
            raise ImproperPosteriorError(
                f"The posterior is improper under this prior with Student t errors: {len(tied)} "
                f"rows have the same response in {_list(design.labels[j] for j in group)}, and a "
                "scale of zero fits them with the other rows as outliers. "
                "Use prior=priors.Adaptive(), or fix df at a larger value."
            )


def dependent_columns(columns: np.ndarray) -> np.ndarray:
    """Whether each column has a part in some exact linear dependence."""
    if _clearly_independent(columns):
        return np.zeros(columns.shape[1], bool)
    return _support(_null_space(_unit(columns))[1])


def _observed_together(design: Design, equations: np.ndarray) -> Design:
    """The rows that observe all of these equations."""
    if design.observed is None:
        return design
    rows = np.asarray(design.observed[:, equations].all(axis=1))
    return replace(design, observed=None, imputable=None, known_xs=()).take(rows)


def _refuse_collinear(
    label: str, terms: tuple[str, ...], x: np.ndarray, null: np.ndarray, incomplete: bool
) -> None:
    names = np.array(terms, dtype=object)
    zero = ~x.any(axis=0)
    involved = names[zero if zero.any() else _support(null)]
    # A column that the unobserved rows need may be impossible to leave out of the formula.
    fix = f", or in SUR add the restriction '{label}[{involved[-1]}] = 0'" * int(incomplete)
    if zero.any():
        raise DataError(
            f"Equation {label!r} has collinear regressors: {_list(involved)} is zero in every "
            f"row used. Remove it{fix}."
        )
    raise DataError(
        f"Equation {label!r} has collinear regressors: {_list(involved)}. "
        f"One is a linear combination of the others; remove it{fix}."
    )


def _check_shares(design: Design) -> None:
    """Refuse a set of responses whose plain sum is 1 or 100 in every row, to printed precision."""
    if design.observed is not None:
        design = _observed_together(design, np.arange(len(design.labels)))
        if len(design.y) < 2:
            return
    if design.absorbed is not None:  # which would hide the total
        design = replace(design, absorbed=None, xs=(design.y[:, :0],) * len(design.labels))
    for group in _candidate_shares(design):
        if len(group) < 2:
            continue
        data = design.compressed
        y = data.y[:, group]
        n = data.constant @ data.constant  # the sum of the weights
        total = y.sum(axis=1)
        spread = np.linalg.norm(_residual(y, _unit(data.constant[:, None])), axis=0)
        for whole in (1, 100):
            miss = np.linalg.norm(total - whole * data.constant)
            # The second bound spares responses that merely vary little about such a total.
            rounding = whole * _SHARE_ROUNDING * np.sqrt(n * len(group)) / 2
            if miss <= min(rounding, 0.1 * np.linalg.norm(spread)):
                raise ImproperPosteriorError(
                    f"The responses of {_list(design.labels[j] for j in group)} are shares that "
                    f"sum to {'one' if whole == 1 else whole}, so their errors have a singular "
                    "covariance. Drop one equation; its share follows from the others."
                )


def _candidate_shares(design: Design) -> list[np.ndarray]:
    """All the responses, and the subsets that a regression of a constant on them points to."""
    data = design.compressed
    everything = np.arange(len(design.labels))
    lengths = np.linalg.norm(data.y, axis=0)
    weights = np.linalg.lstsq(responses := _unit(data.y), data.constant, rcond=_ROUNDING)[0]
    miss = np.linalg.norm(responses @ weights - data.constant)
    if miss > _SHARE_ROUNDING * np.sqrt(len(weights)) * np.linalg.norm(data.constant):
        return []  # no combination of the responses is near a constant
    weights /= np.where(lengths > 0, lengths, 1)
    subsets = [everything[np.abs(weights * whole - 1) < 0.25] for whole in (1, 100)]
    return [*subsets, everything]


def _unit(columns: np.ndarray) -> np.ndarray:
    """Columns scaled to length one, in two steps so that no square overflows."""
    largest = np.abs(columns).max(axis=0)
    columns = columns / np.where(largest > 0, largest, 1)
    return columns / np.where(largest > 0, np.linalg.norm(columns, axis=0), 1)


def _clearly_independent(columns: np.ndarray) -> bool:
    """A quick test that spares most designs the search for a dependence."""
    rows, width = columns.shape
    return rows >= width and np.linalg.svd(_unit(columns), compute_uv=False)[-1] > _SUPPORT


def _null_space(columns: np.ndarray) -> tuple[int, np.ndarray]:
    """The rank, and an orthonormal basis of the null space, of columns no longer than one."""
    rows, width = columns.shape
    _, singular, right = np.linalg.svd(columns, full_matrices=rows < width)
    rank = int(np.count_nonzero(singular > _ROUNDING))
    return rank, right[rank:].T


def _exact_combinations(y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """An orthonormal basis of the combinations of the unit columns `y` that `x` fits exactly."""
    left, singular, _ = np.linalg.svd(_unit(x), full_matrices=False)
    left, singular = left[:, singular > _ROUNDING], singular[singular > _ROUNDING]
    # Rounding in a residual grows with the coefficients, which are huge where regressors cancel.
    noise = np.hypot(1, np.linalg.norm(left.T @ y / singular[:, None], axis=0) / 100)
    _, null = _null_space(_residual(y, left) / noise)
    return np.linalg.qr(null / noise[:, None])[0]


def _residual(values: np.ndarray, basis: np.ndarray) -> np.ndarray:
    return values - basis @ (basis.T @ values)


def _support(null: np.ndarray) -> np.ndarray:
    return np.linalg.norm(null, axis=1) > _SUPPORT


def _list(names: Iterable[str]) -> str:
    quoted = [repr(name) for name in names]
    more = f" and {len(quoted) - 12} more" if len(quoted) > 12 else ""
    return ", ".join(quoted[:12]) + more
