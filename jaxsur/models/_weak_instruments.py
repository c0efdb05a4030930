"""The check for weak instruments, from the compressed rows alone."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxsur.posterior.constraints import Constraints
from jaxsur.posterior.standardise import Standardised
from jaxsur.results.checks import Check
from jaxsur.spec.design import Design
from jaxsur.spec.first_stage import WEAK_F, FirstStage, wald
from jaxsur.spec.structure import Structure, span

# With k instruments the likelihood's information is about μ⁴ / (μ² + k) (Bekker 1994), so a small F
# does no harm if k is large. Hansen, Hausman and Newey (2008) find a concentration of 32 enough.
_ENOUGH_INFORMATION = 32
_ZERO = 1e-9


class _Weakness(NamedTuple):
    equations: np.ndarray  # those that equalities tie together
    f: float  # of the combination of regressors that is explained worst
    coefficients: np.ndarray  # those that take part in a weak combination


def weak_instruments(
    design: Design,
    structure: Structure,
    data: Standardised,
    limits: Constraints | None,
    stages: Sequence[FirstStage],
    remedy: str,
) -> Iterator[Check]:
    """One warning that names the coefficients which the instruments leave poorly identified."""
    by_equation, places, sentences = {each.equation: each for each in stages}, [], []
    names, poor = design.coefficient_names, []
    for equations in _tied(structure, limits):
        if by_equation.keys().isdisjoint(equations.tolist()):
            continue
        if (found := _weakness(structure, data, limits, equations)) is None:
            continue
        own = [names[i] for i in found.coefficients]
        poor += own
        stage = by_equation.get(int(equations[0]))
        if len(equations) > 1 or stage is None or not np.isclose(stage.cragg_donald, found.f):
            figure = f"F = {found.f:.1f} under the system's restrictions"
        elif len(stage.regressors) == 1:
            figure = f"first-stage F = {found.f:.1f}"
        else:
            figure = f"Cragg-Donald F = {found.f:.1f}"
            if len(own) > 1 and stage.f.min() >= WEAK_F:
                sentences.append(
                    f"The regressors of {', '.join(own)} each have a strong first stage, but "
                    "nearly the same one, so only a combination of them is identified. "
                )
        places.append(f"{' and '.join(design.labels[j] for j in equations)} ({figure})")
    if places:
        yield Check(
            "Instruments",
            f"The instruments are weak in {', '.join(places)}, where {WEAK_F} is the usual "
            f"minimum. {''.join(sentences)}The data barely identify {', '.join(poor)}, whose "
            f"posterior may depend on the prior. {remedy}",
        )


def _tied(structure: Structure, limits: Constraints | None) -> list[np.ndarray]:
    """The equations, in the groups that equalities across equations make."""
    m = len(structure.primary)
    linked = np.eye(m, dtype=bool)
    if limits is not None:
        owners = np.arange(m)[:, None] == structure.equations
        linked |= owners @ np.abs(limits.basis @ limits.basis.T) @ owners.T > _ZERO
        for j in range(m):
            linked |= linked[:, [j]] & linked[j]
    return [np.flatnonzero(row) for j, row in enumerate(linked) if row.argmax() == j]


def _pattern(structure: Structure, data: Standardised, limits: Constraints | None) -> np.ndarray:
    """Where A = [Γ; B] can differ from zero."""
    zero, units = np.zeros(len(structure.variables), bool), data.units
    if limits is not None:
        values = np.column_stack([units.transform @ limits.basis, units.beta(limits.origin)])
        zero = np.abs(values).max(axis=1) < _ZERO * np.abs(units.transform).max(axis=1)
    holds = structure.fixed != 0
    holds[structure.variables[~zero], structure.equations[~zero]] = True
    return np.asarray(holds)


def _instruments(structure: Structure, holds: np.ndarray, j: int) -> np.ndarray:
    """A basis of the predetermined variables that reach equation j. Others only dilute its F."""
    count = len(structure.endogenous)
    generic = holds[:count] * (np.random.default_rng(0).random((count, count)) + 0.5)
    inverse = np.abs(np.linalg.pinv(generic))
    # Each of its endogenous variables is moved by these equations and identities.
    sources = (inverse[:, holds[:count, j]] > 1e-12 * inverse.max()).any(axis=1)
    used = holds[count:, sources].any(axis=1) | holds[count:, j]
    return structure.instruments if used.all() else span(structure.weighted[:, count:][:, used])


def _weakness(
    structure: Structure, data: Standardised, limits: Constraints | None, equations: np.ndarray
) -> _Weakness | None:
    """Cragg and Donald's (1993) statistic, over the directions that the equalities leave free.

    It comes from the canonical correlations between the stacked regressors and their instruments.
    """
    basis = np.eye(len(structure.variables)) if limits is None else limits.basis
    inside = np.isin(structure.equations, equations)
    left, singular, _ = np.linalg.svd(basis[inside], False)
    directions = data.units.transform[:, inside] @ left[:, singular > 0.5]
    x = structure.weighted[:, structure.variables]
    blocks = [
        (x * (structure.equations == j)) @ directions / data.units.scale[j] for j in equations
    ]
    left, singular, right = np.linalg.svd(np.vstack(blocks), False)
    seen = singular > _ZERO
    holds = _pattern(structure, data, limits)
    zs = [_instruments(structure, holds, j) for j in equations]
    whole = np.split(left[:, seen], len(equations))
    fitted = np.vstack([z @ (z.T @ block) for z, block in zip(zs, whole, strict=True)])
    _, correlations, axes = np.linalg.svd(fitted, False)
    noisy = correlations**2 < 1 - 1e-13
    residual_df = data.n - max(z.shape[1] for z in zs)
    if not noisy.any() or residual_df < 1:
        return None

    # Each equation has its instruments less its share of the controls, and counts by its share of
    # the weakest combination's residual.
    canonical = np.array(whole) @ axes.T
    excluded = [z.shape[1] for z in zs] - (canonical[..., ~noisy] ** 2).sum(axis=(1, 2))
    residuals = (canonical[..., -1] - (fitted @ axes[-1]).reshape(len(zs), -1)) ** 2
    instruments = max(excluded @ residuals.sum(1) / residuals.sum(), 1)
    statistics = wald(correlations**2, residual_df)
    concentrations = np.maximum(statistics - max(instruments - noisy.sum() + 1, 1), 0)
    weak = statistics < WEAK_F * instruments
    weak &= noisy & (concentrations**2 <= _ENOUGH_INFORMATION * statistics)
    if not weak.any():
        return None

    # The share of each coefficient's least-squares variance that lies in the weak combinations.
    variances = (directions @ (right[seen].T / singular[seen]) @ axes.T) ** 2
    floor = (_ZERO * np.hypot.reduce(data.units.transform, axis=1)) ** 2
    shares = variances[:, weak].sum(1) / (variances.sum(1) + floor)
    shares *= structure.variables < len(structure.endogenous)
    named = np.flatnonzero(shares > shares.max() / 10)
    return _Weakness(equations, float(statistics[-1] / instruments), named)
