"""Whether rows with random effects give a posterior, and what they leave to the prior."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations

import numpy as np

from jaxsur._words import counted
from jaxsur.errors import ImproperPosteriorError
from jaxsur.spec.checks import check_proper
from jaxsur.spec.design import Design
from jaxsur.spec.dummies import Dummies

_ZERO = 1e-7  # of a column's length, what may be left of it once the levels' means are removed
_FEW_LEVELS = 5
_REMEDY = "Leave out a factor, or give Ω a proper prior such as priors.Weak()."


def _varies(dummies: Dummies, columns: np.ndarray) -> np.ndarray:
    """Whether each column varies within the levels."""
    centred = columns - columns[:1]
    lengths = np.hypot.reduce(centred, axis=0)
    return np.asarray(np.hypot.reduce(dummies.residuals(centred), axis=0) > _ZERO * lengths)


def _constant_responses(design: Design) -> str:
    assert design.groups is not None
    varies = _varies(design.groups.dummies, design.y)
    if varies.all():
        return ""
    return (
        f"The effects of {' and '.join(design.groups.names)} can fit the response of equation "
        f"{design.labels[varies.argmin()]!r} exactly: it does not vary within their levels"
    )


def check_within(design: Design) -> None:
    """Under an improper prior, refuse rows that the effects and a singular Ω can explain."""
    assert design.groups is not None
    if constant := _constant_responses(design):
        raise ImproperPosteriorError(
            f"{constant}, so there is no posterior. Keep one row for each level, or leave out "
            "a factor."
        )
    kept = {
        id(x): _varies(design.groups.dummies, x) for x in {id(x): x for x in design.xs}.values()
    }
    xs = {id(x): x[:, kept[id(x)]] for x in design.xs}
    terms = (np.array(t, object)[kept[id(x)]] for t, x in zip(design.terms, design.xs, strict=True))
    within = replace(
        design,
        xs=tuple(xs[id(x)] for x in design.xs),
        terms=tuple(map(tuple, terms)),
        absorbed=design.groups,
        groups=None,
    )
    try:
        check_proper(within)
    except ImproperPosteriorError:
        raise ImproperPosteriorError(
            f"Within the levels of {' and '.join(design.groups.names)}, which leave "
            f"{counted(within.free_rows, 'degree')} of freedom, the regressors can fit a response, "
            f"or a combination of responses, exactly. This prior then gives no posterior. {_REMEDY}"
        ) from None


def group_cautions(design: Design) -> Iterator[str]:
    groups = design.groups
    assert groups is not None
    if constant := _constant_responses(design):
        yield f"{constant}, so the variance of its errors rests on the prior."
    for name, codes, size in zip(groups.names, groups.codes.T, groups.sizes, strict=True):
        first = np.unique(codes, return_index=True)[1]
        spent = 0
        for x in {id(x): x for x in design.xs}.values():
            between = x[first][:, (x == x[first][codes]).all(0)]
            lengths = np.hypot.reduce(between, axis=0)
            between = between[:, lengths > 0] / lengths[lengths > 0]
            spent = max(spent, int(np.linalg.matrix_rank(between)) if between.size else 0)
        if size - spent < _FEW_LEVELS - 1:
            taken = f", and regressors that are constant within them take up {spent}" * (spent > 1)
            yield (
                f"groups: {name!r} has only {counted(size, 'level')}{taken}, so the sd of its "
                "effects rests largely on the prior. With so few, consider fixed effects."
            )
    for a, b in combinations(range(len(groups.names)), 2):
        pairs = groups.codes[:, a].astype(np.int64) * groups.sizes[b] + groups.codes[:, b]
        if groups.sizes[a] == groups.sizes[b] == len(np.unique(pairs)):
            yield (
                f"groups: {groups.names[a]!r} and {groups.names[b]!r} split the rows in the same "
                "way, so the data tell only the sum of their covariances. Leave one out."
            )
