"""A design with an effect for each level of some factors, and what such effects rule out."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxsur.errors import DataError, SpecificationError
from jaxsur.spec.design import Design, read_only
from jaxsur.spec.factors import Grouping
from jaxsur.spec.table import Table

_INVOLVED = 1e-4  # the part of a dependence from which a column is named
_LONG_PANEL = 50  # rows a level, from which a lagged response has little bias
_SAMPLED_LEVELS = 100


def with_factors(design: Design, table: Table, grouping: Grouping) -> Design:
    if not grouping.names:
        return design
    if design.observed is not None:
        raise SpecificationError(
            f"{grouping.argument} needs every response in every row. Use missing='drop'."
        )
    kept = np.arange(len(design.y)) if design.kept is None else np.flatnonzero(design.kept)
    factors = grouping.read(table, kept, design.weights)
    design = replace(design, columns=design.columns | set(grouping.names))
    if grouping.argument == "groups":
        return replace(design, groups=factors)
    if factors.dummies.rank >= len(kept):
        raise DataError(
            f"absorb: {factors.describe()} have an effect for each of the {len(kept):,} rows, "
            "which leaves nothing to estimate from. Absorb fewer factors."
        )
    return replace(design, absorbed=factors)


def dynamic_cautions(design: Design) -> list[str]:
    """A regressor that is the response one row earlier in its level, as the first rows show."""
    factors, found = design.factors, []
    for f, name in enumerate(factors.names) if factors else ():
        assert factors is not None
        if (periods := len(design.y) / factors.sizes[f]) >= _LONG_PANEL:
            continue
        codes = factors.codes[:, f]
        rows = np.flatnonzero(np.isin(codes, codes[:_SAMPLED_LEVELS]))
        rows = rows[codes[rows].argsort(kind="stable")]
        same = np.flatnonzero(np.diff(codes[rows]) == 0)
        earlier, later = rows[same], rows[same + 1]
        for y, terms, x in zip(design.y.T, design.terms, design.xs, strict=True):
            if len(np.unique(y[earlier])) < max(len(earlier) / 4, 5):  # equal by chance
                continue
            for k in np.flatnonzero((x[later] == y[earlier, None]).mean(axis=0) > 0.8):
                found.append(
                    f"{terms[k]!r} is a lag of the response within each {name}, of which there are "
                    f"{periods:.0f} rows on average. With an effect for each, its coefficient is "
                    f"biased by the order of 1 / {periods:.0f} (Nickell 1981), and intervals do "
                    "not allow for that. Fit first differences, with earlier lags as instruments."
                )
    return found


def without_intercepts(design: Design, spared: int | None = None) -> Design:
    """Fixed effects take the place of the intercept of every equation but the `spared` one."""
    if design.absorbed is None:
        return design
    terms, xs, specs = list(design.terms), list(design.xs), list(design.regressor_specs)
    trimmed: dict[int, tuple[np.ndarray, Any]] = {}
    for j, (names, x, spec) in enumerate(zip(design.terms, design.xs, specs, strict=True)):
        if j == spared or not (constant := [t for t in spec.terms if str(t) == "1"]):
            continue
        (place,) = spec.term_indices[constant[0]]
        if id(x) not in trimmed:
            others = x[:, 1:] if place == 0 else read_only(np.delete(x, place, axis=1))
            trimmed[id(x)] = others, spec.subset([t for t in spec.terms if t != constant[0]])
        terms[j], (xs[j], specs[j]) = names[:place] + names[place + 1 :], trimmed[id(x)]
    return replace(design, terms=tuple(terms), xs=tuple(xs), regressor_specs=tuple(specs))


def check_absorbed(design: Design, *, identified: bool, spared: int | None = None) -> None:
    """Name a variable that the fixed effects explain; if `identified`, a combination too."""
    if design.absorbed is None:
        return
    small, effects = design.compressed, f"the effects of {', '.join(design.absorbed.names)}"
    floors = {id(x): design.absorbed.dummies.rounding(x) for x in design.xs if identified}
    for j, (label, terms, x) in enumerate(zip(design.labels, design.terms, small.xs, strict=True)):
        if j == spared:
            continue
        where = "Among the instruments" if label == "(instruments)" else f"Equation {label!r}"
        if not small.y[:, j].any():
            raise DataError(
                f"{where}: {effects} absorb the response {design.responses[j]!r}, so there is no "
                "error to model. Remove the equation, or absorb fewer factors."
            )
        if lost := [repr(term) for term, own in zip(terms, x.T, strict=True) if not own.any()]:
            raise DataError(
                f"{where}: {effects} absorb {', '.join(lost[:12])}, which "
                f"{'has' if len(lost) == 1 else 'have'} no variation left to give a coefficient. "
                "Remove it, or use random effects (groups= in SUR), which keep it."
            )
        if identified and 0 < len(terms) <= design.free_rows:
            _, singular, right = np.linalg.svd(x / floors[id(design.xs[j])], full_matrices=False)
            if (null := right[singular < 1]).size:
                involved = np.linalg.norm(null, axis=0) > _INVOLVED
                names = ", ".join(repr(terms[k]) for k in np.flatnonzero(involved)[:12])
                raise DataError(
                    f"{where} has collinear regressors once {effects} are absorbed: {names}. "
                    "One is a linear combination of the others and of the effects; remove it."
                )
