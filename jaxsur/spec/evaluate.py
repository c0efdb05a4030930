"""Run one side of a formula on a table. No other module executes a user's formula."""

from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxsur.errors import DataError, JaxsurError, ResourceError, SpecificationError, _suggest
from jaxsur.spec.formulas import Side, clean_name


class Evaluated(NamedTuple):
    values: np.ndarray  # (kept rows, columns), a fresh array
    names: tuple[str, ...]
    spec: Any  # formulaic's fitted ModelSpec
    factors: dict[str, pd.Series]  # each one that has levels, on the kept rows


def evaluate(
    side: Side,
    columns: dict[str, pd.Series],
    keep: np.ndarray,
    where: str,
    row: Callable[[int], str],
    fitted: Any = None,
    *,
    identified: bool = False,
) -> Evaluated:
    """The matrix of `side` on the rows in `keep`, from which all transforms also learn.

    `row` describes a position in `columns` for a message. Given the `fitted` spec of an earlier
    evaluation, nothing is learnt: its centres, knots and levels are used. `identified` is as in
    `build.from_formulas`.
    """
    from formulaic import ModelSpec

    from jaxsur.spec.materializer import Materializer

    positions = np.flatnonzero(keep)
    if not side.lagged and not keep.all():
        # Only lags need the rows that are dropped.
        columns = {name: values[keep].reset_index(drop=True) for name, values in columns.items()}
        keep = keep[keep]
    columns = {name: _prepare(name, values, side, keep, where) for name, values in columns.items()}
    context = _transforms(keep)

    def kept_row(position: int) -> str:
        return row(int(positions[position]))

    if fitted is not None:
        for name in side.bare:
            columns[name] = _as_fitted(name, columns[name], keep, fitted, where, kept_row)
        context |= _within_knots(context, fitted, row if side.lagged else kept_row)
    frame = pd.DataFrame(columns, index=pd.RangeIndex(len(keep)), copy=False)
    factors: dict[str, pd.Series] = {}

    def check_levels(factor: Any, used: pd.Series) -> None:
        factors[factor.expr] = used
        if fitted is not None:
            _refuse_unseen(fitted_levels(fitted), kept_row, factor, used)

    materializer = Materializer(frame, context=context)
    materializer.check_levels, materializer.identified = check_levels, identified
    # formulaic would drop NaN silently, and for this formula alone.
    spec = fitted or ModelSpec(formula=side.terms, na_action="ignore", output="pandas")
    try:
        with np.errstate(all="ignore"):
            matrix: Any = materializer.get_model_matrix(spec, set(np.flatnonzero(~keep).tolist()))
        spec = matrix.model_spec
        names = tuple(map(clean_name, spec.column_names))
        values = np.empty((len(positions), len(names)), order="F")
        for j, name in enumerate(spec.column_names):
            values[:, j] = matrix[name].to_numpy().astype(np.float64, casting="same_kind")
    except MemoryError:
        raise
    except Exception as error:  # a formula runs Python, which may raise anything
        for cause in (error, error.__cause__):
            if isinstance(cause, JaxsurError):
                kind = ResourceError if isinstance(cause, ResourceError) else DataError
                raise kind(f"{where}: {cause}") from None
        reason = str(error).partition("\n")[0]
        raise SpecificationError(f"{where}: cannot evaluate '{side.terms}'. {reason}") from error
    counts = Counter(names)
    for name, column in zip(names, values.T, strict=True):
        if counts[name] > 1:
            raise SpecificationError(f"{where}: two terms are named {name!r}. Rename the column.")
        if not (finite := np.isfinite(column)).all():
            first = int(finite.argmin())
            raise DataError(
                f"{where}: {name} is {column[first]} in {row(int(positions[first]))} "
                f"({np.count_nonzero(~finite)} of {len(column)} rows are not finite). "
                "Change the transform, or remove the rows on which it is not defined."
            )
    return Evaluated(values, names, spec, factors)


def _prepare(name: str, values: pd.Series, side: Side, keep: np.ndarray, where: str) -> pd.Series:
    if name not in side.bare or values.dtype.kind in "biuf":
        return values
    if isinstance(values.dtype, pd.CategoricalDtype):
        if side.lags[name] == {0}:
            return values.where(keep).cat.remove_unused_categories()
    elif values.dtype != object:
        raise DataError(
            f"{where}: column {name!r} holds {values.dtype} values. "
            f"Convert it to numbers, or write C({name}) for a factor."
        )
    return values


def fitted_levels(fitted: Any) -> dict[str, list[Any]]:
    """The levels of each factor of a fitted spec, by its expression."""
    states = fitted.encoder_state.items()
    return {name: state["categories"] for name, (_, state) in states if "categories" in state}


def _refuse_unseen(
    fitted: dict[str, list[Any]], row: Callable[[int], str], factor: Any, used: pd.Series
) -> None:
    """formulaic would code a level that the fit never saw as the baseline."""
    levels = fitted.get(factor.expr)
    if levels is None or (known := used.isin(levels).to_numpy()).all():
        return
    first = int(known.argmin())
    value = used.tolist()[first]
    name = f"column {factor.expr!r}" if factor.eval_method.value == "lookup" else factor.expr
    raise DataError(
        f"{name} has the level {value!r} in {row(first)}, which the fit never saw. "
        f"{_suggest(value, levels, 'levels')}"
    )


def _as_fitted(
    name: str,
    values: pd.Series,
    keep: np.ndarray,
    fitted: Any,
    where: str,
    row: Callable[[int], str],
) -> pd.Series:
    """A bare column as the kind of thing, factor or number, that it was in the fit."""
    levels = fitted_levels(fitted).get(name)
    if levels is None:
        if values.dtype.kind in "biuf":
            return values
        if pd.api.types.infer_dtype(values) == "boolean":
            return values.astype(np.float64)
        raise DataError(
            f"{where}: column {name!r} was numeric in the fit, but holds text or categories, such "
            f"as {values[keep].tolist()[0]!r} in {row(0)}. Convert it to numbers."
        )
    return values if isinstance(values.dtype, pd.CategoricalDtype) else values.astype(object)


def _within_knots(
    context: dict[str, Any], fitted: Any, row: Callable[[int], str]
) -> dict[str, Any]:
    """The splines, with an error that names the value that lies beyond their knots."""
    from formulaic.transforms import TRANSFORMS
    from formulaic.utils.stateful_transforms import stateful_transform

    def guard(spline: Any) -> Any:
        def checked(data: Any, *args: Any, _state: Any = None, **options: Any) -> Any:
            try:
                return spline(data, *args, _state=_state, **options)
            except ValueError:
                values = np.asarray(data, np.float64)
                low, high = _state["lower_bound"], _state["upper_bound"]
                if not (outside := np.flatnonzero((values < low) | (values > high))).size:
                    raise
            names = [name for name, state in fitted.transform_state.items() if state is _state]
            raise DataError(
                f"{values[outside[0]]:g} in {row(int(outside[0]))} lies outside the range of the "
                f"spline {' '.join(names)}, {low:g} to {high:g}. Fit again with a wider "
                "lower_bound and upper_bound, or with extrapolation='extend'."
            )

        return stateful_transform(checked)

    return {name: guard(context.get(name, TRANSFORMS[name])) for name in ("bs", "cc", "cr", "cs")}


def _transforms(keep: np.ndarray) -> dict[str, Any]:
    """Replacements for formulaic's transforms that learn from the kept rows only."""
    from formulaic.transforms import TRANSFORMS, C

    def factor(data: Any, *args: Any, levels: Any = None, **options: Any) -> Any:
        data = pd.Series(data).where(keep) if not keep.all() else pd.Series(data)
        used = data[keep]
        # formulaic would code each of these two cases as the baseline level.
        if used.isna().any():
            raise DataError("the expression in C(...) is undefined in some rows.")
        if levels is not None and len(unknown := used[~used.isin(levels)]):
            raise DataError(f"the value {unknown.tolist()[0]!r} is not among the levels of C(...).")
        if isinstance(data.dtype, pd.CategoricalDtype):
            data = data.cat.remove_unused_categories()
        elif data.dtype.kind == "f" and ((used % 1 == 0) & (used.abs() < 2**53)).all():
            data = data.fillna(0).astype(np.int64)  # so that the level is "2", not "2.0"
        return C(data, *args, levels=levels, **options)

    def lag(data: Any, k: int = 1, *, offset: int | None = None) -> Any:
        return TRANSFORMS["lag"](data, k if offset is None else offset)

    # formulaic's own exp10(x) is x to the tenth power, and its lag documents `k` but refuses it.
    context: dict[str, Any] = {"C": factor, "exp10": lambda x: np.power(10.0, x), "lag": lag}
    if not keep.all():
        for name in ("bs", "cc", "cr", "cs", "center", "poly", "scale", "standardize"):
            context[name] = _learning_from(keep, TRANSFORMS[name])
    return context


def _learning_from(keep: np.ndarray, transform: Any) -> Callable[..., Any]:
    from formulaic import FactorValues
    from formulaic.utils.stateful_transforms import stateful_transform

    def spread(values: Any, rows: np.ndarray) -> Any:
        if isinstance(values, FactorValues):
            metadata = values.__formulaic_metadata__
            return FactorValues(spread(values.__wrapped__, rows), metadata=metadata)
        if isinstance(values, dict):
            return {key: spread(column, rows) for key, column in values.items()}
        full = np.full((len(rows), *np.shape(values)[1:]), np.nan)
        full[rows] = values
        return full

    def wrapped(data: Any, *args: Any, _state: Any = None, **options: Any) -> Any:
        data = np.asarray(data, dtype=np.float64)
        rows = np.isfinite(data)
        learnt = transform(data[rows & keep], *args, _state=_state, **options)
        try:  # an enclosing lag reads the other rows too
            return spread(transform(data[rows], *args, _state=_state, **options), rows)
        except ValueError:  # a dropped row lies outside a spline's knots
            return spread(learnt, rows & keep)

    return stateful_transform(wrapped)
