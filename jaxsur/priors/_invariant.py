"""From a simultaneous system and its data to the prior of `posterior/priors/invariant.py`."""

import math
import re
from collections import Counter
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxsur.posterior.priors.invariant import InvariantPrior
from jaxsur.posterior.standardise import Standardised, Units
from jaxsur.priors._base import Resolved
from jaxsur.priors._default import WEAK_SD
from jaxsur.priors._outliers import rare_chi_square, winsorised_residuals
from jaxsur.spec.structure import Structure

# A group of k instruments has r = 6 / k, so its concentration k s has a prior median of 26. A
# larger value narrows the intervals, until they stop covering where instruments do nothing.
_CONCENTRATION = 6.0
_REACH = 100.0  # Cauchy scales; beyond it a structural error has a correlation above 0.99995
_MANY_LEVELS = 10  # a factor with more columns is a nuisance, whose levels may be shrunk together
_DEPENDENT = 1e-10  # a singular value of columns of length one
# The groups of the predetermined variables, in the order in which they are orthogonalised.
_WIDE, _STRONG, _OTHER, _FACTOR = range(4)


class _Effects(NamedTuple):
    """The predetermined variables' coefficients, by row of D."""

    of_beta: np.ndarray  # (L, m, K + 1): D in the data's units, as an affine function of β
    kinds: np.ndarray  # (L,): each row's group
    masks: np.ndarray  # (L, m): the equations that it enters


def resolve(structure: Structure, data: Standardised, heavy_tails: bool) -> Resolved:
    """Σ is inverse Wishart with m degrees of freedom and scale Σ̂, so Ω's scale is Γ'Σ̂Γ."""
    units, m, count = data.units, len(data.sizes), len(structure.endogenous)
    size = len(units.centre)
    masks = np.zeros((structure.values.shape[1], m), bool)
    masks[structure.variables, structure.equations] = True
    masks[:count] = False
    root = _reduced_form_root(structure, data, heavy_tails)
    # A(β) = [Γ; B] for the stochastic equations, as an affine function of β.
    matrix = np.zeros((len(masks), m, size + 1))
    matrix[..., -1] = structure.fixed[:, :m]
    matrix[structure.variables, structure.equations, np.arange(size)] = -1
    to_beta = np.block([[units.transform, units.centre[:, None]], [np.zeros(size), 1]])

    variables = structure.weighted
    if "Intercept" in structure.predetermined and structure.source.absorbed is None:
        constant = count + structure.predetermined.index("Intercept")
        means = variables[:, constant] @ variables / np.sum(variables[:, constant] ** 2)
        centre = np.outer(variables[:, constant], means[:count]) * masks[constant].all()
    else:
        centre = np.zeros_like(variables[:, :count])
    total = np.linalg.solve(root.T, (variables[:, :count] - centre)[:, structure.primary].T)
    wide = WEAK_SD**2 * np.linalg.norm(total, 2) ** 2

    rows = _effects(structure, matrix, masks, _kinds(structure, masks, root), centre)
    effects = rows.of_beta @ to_beta / units.scale[:, None]
    slopes, owners, reach = _directions(structure, np.asarray(masks.all(axis=1)), root, data.n)
    slopes = slopes @ to_beta
    forward = np.vstack([slopes, effects[rows.masks]])
    inverse, moves = np.linalg.inv(forward[:, :-1]), np.zeros((size, *rows.masks.shape))
    moves[:, rows.masks] = inverse[:, len(slopes) :]
    groups = rows.kinds[:, None] == [*sorted(set(rows.kinds.tolist()) - {_WIDE}), _WIDE]
    patterns, codes = np.unique(rows.masks, axis=0, return_inverse=True)
    gamma = (
        np.tensordot(root @ structure.spread, matrix[:count], 1) @ to_beta / units.scale[:, None]
    )
    prior = InvariantPrior(
        gamma=gamma,
        log_scale=np.linalg.slogdet(root / units.scale)[1],
        slopes=slopes,
        owners=owners,
        reach=reach,
        log_mass=_log_mass(owners.sum(1), reach),
        effects=effects,
        groups=groups.astype(float),
        patterns=np.eye(len(patterns))[codes.ravel()],
        masks=patterns.T,
        rates=_CONCENTRATION / (rows.masks.sum(1) @ groups[:, :-1]),
        log_wide=np.log(wide),
        log_jacobian=np.linalg.slogdet(forward[:, :-1])[1],
        centre=-inverse @ forward[:, -1],
        slope_moves=inverse[:, : len(slopes)],
        effect_moves=moves,
        anchors=np.linalg.qr(slopes[:, :-1].T)[0].T,
        guess=None,
    )
    prior = prior._replace(guess=prior.strengths_near(np.zeros(size))[0])
    return Resolved(prior, float(m), np.eye(m), flat=True, rescale=partial(_rescale, gamma, units))


def _rescale(gamma: np.ndarray, units: Units, beta: np.ndarray) -> np.ndarray:
    delta = np.linalg.solve(units.transform, (beta - units.centre).T)
    standard = np.moveaxis(gamma[..., :-1] @ delta + gamma[..., -1:], -1, 0)
    return np.asarray(standard * units.scale / units.scale[:, None])


def _reduced_form_root(structure: Structure, data: Standardised, heavy_tails: bool) -> np.ndarray:
    """R, with Σ̂ = R'R for the primary variables.

    Where the reduced form leaves too few residuals to estimate Σ, rows of uncorrelated errors with
    the variances that least squares finds for the equations make up for them. Errors with
    `heavy_tails` discount outlying rows, and so must Σ̂.
    """
    y, z, m = structure.weighted[:, structure.primary], structure.instruments, len(data.sizes)
    residuals, spare = y - z @ (z.T @ y), data.n - z.shape[1]
    smallest = np.linalg.svd(residuals / np.hypot.reduce(y), compute_uv=False)[-1]
    if heavy_tails and smallest >= _DEPENDENT:
        ys, x = np.split(structure.values, [len(structure.endogenous)], axis=1)
        residuals = winsorised_residuals(ys[:, structure.primary], x, structure.source.weights)
    if added := max(m + 2 - spare, int(smallest < _DEPENDENT)):
        gamma = structure.spread @ structure.matrix(data.units.centre)[: len(structure.endogenous)]
        errors = data.units.scale[:, None] * np.linalg.inv(gamma[:, :m])
        residuals = np.vstack([residuals, math.sqrt(added) * errors])
    return np.asarray(np.linalg.qr(residuals, mode="r")) / math.sqrt(spare + added)


def _kinds(structure: Structure, masks: np.ndarray, root: np.ndarray) -> np.ndarray:
    """Each variable's group. Only instruments are shrunk.

    One that has a coefficient in a structural equation is not, since its size is of interest,
    unless it is one of a factor's many levels. Those that are clearly strong on their own, and the
    levels of factors, have strengths apart from the rest.
    """
    count, m = len(structure.endogenous), masks.shape[1]
    generic = structure.matrix(np.random.default_rng(0).random(len(structure.variables)) + 0.5)
    inverse = np.abs(np.linalg.inv(generic[:count]))[:m]
    # Whether each equation's error moves an endogenous variable of each other equation.
    moves = (inverse > 1e-13 * inverse.max()) @ (generic[:count, :m] != 0) & ~np.eye(m, dtype=bool)
    instruments = (masks[:, :, None] & moves & ~masks[:, None]).any(axis=(1, 2))

    x = structure.weighted[:, count:]
    estimator = np.linalg.pinv(x / np.maximum(np.hypot.reduce(x), 1e-300), _DEPENDENT)
    white = estimator @ structure.weighted[:, structure.primary] @ np.linalg.inv(root)
    strong = (white**2).sum(1) > rare_chi_square(m) * (estimator**2).sum(1)  # in the reduced form
    terms = [re.sub(r"\[[^]]*\](?=:|$)", "[]", name) for name in structure.predetermined]
    sizes = Counter(terms)
    kinds = np.where(["[]" in term for term in terms], _FACTOR, np.where(strong, _STRONG, _OTHER))
    structural = masks[count:, structure.equations[structure.variables < count]].any(axis=1)
    kinds[structural & np.array([sizes[term] <= _MANY_LEVELS for term in terms], bool)] = _WIDE
    return np.where(instruments, np.append(np.zeros(count, int), kinds), _WIDE)


def _effects(
    structure: Structure,
    matrix: np.ndarray,
    masks: np.ndarray,
    kinds: np.ndarray,
    centre: np.ndarray,
) -> _Effects:
    """Orthonormalise each cell of variables that share a group and a set of equations.

    A cell is first purged of the earlier ones that enter all of its equations. The variables that
    every equation has are centred on fitting the means, `centre`, of the endogenous ones.
    """
    cells: dict[tuple[int, int, bytes], list[int]] = {}
    for i in np.flatnonzero(masks.any(axis=1)).tolist():
        cells.setdefault((-masks[i].sum(), kinds[i], masks[i].tobytes()), []).append(i)
    order = [i for key in sorted(cells) for i in cells[key]]
    x, masks = structure.weighted[:, order], masks[order]
    bases, triangle, start = np.zeros_like(x), np.zeros((len(order), len(order))), 0
    for key in sorted(cells):
        own = slice(start, start := start + len(cells[key]))
        earlier = np.flatnonzero((masks[: own.start] >= masks[own.start]).all(axis=1))
        triangle[earlier, own] = shared = np.linalg.lstsq(bases[:, earlier], x[:, own])[0]
        rest = x[:, own] - bases[:, earlier] @ shared
        bases[:, own], triangle[own, own] = _factorise(rest, np.hypot.reduce(x[:, own]))
    of_beta = -np.tensordot(triangle, matrix[order], 1)
    common = masks.all(axis=1)
    of_beta[common] -= np.tensordot(bases[:, common].T @ centre, matrix[: centre.shape[1]], 1)
    return _Effects(of_beta, kinds[order], masks)


def _factorise(columns: np.ndarray, lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Q and an invertible R with columns = QR. Collinear directions have a zero column in Q."""
    lengths = np.where(lengths > 0, lengths, 1)
    padded = np.vstack([columns / lengths, np.zeros((len(lengths), len(lengths)))])
    left, singular, right = np.linalg.svd(padded, full_matrices=False)
    seen = singular > _DEPENDENT
    return left[: len(columns)] * seen, np.where(seen, singular, 1)[:, None] * right * lengths


def _directions(
    structure: Structure, common: np.ndarray, root: np.ndarray, n: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """w as an affine function of β, each element's equation, and each equation's largest |w|².

    Through an identity an endogenous variable also holds predetermined ones. Their variance, apart
    from the `common` controls, is added to the metric, which might otherwise be singular.
    """
    count, m, values = len(structure.endogenous), len(root), structure.weighted
    offsets = values[:, :count] - values[:, structure.primary] @ structure.spread
    if structure.identities:
        offsets -= values[:, common] @ np.linalg.lstsq(values[:, common], offsets)[0]
    metric = np.vstack([root @ structure.spread, offsets / math.sqrt(n)])
    inside = np.flatnonzero(structure.variables < count)
    owners = np.arange(m)[:, None] == structure.equations[inside]
    slopes, reach = np.zeros((len(inside), len(structure.variables) + 1)), np.ones(m)
    explained = structure.instruments.T @ values
    for j in np.flatnonzero(owners.any(axis=1)):
        rows, own = np.flatnonzero(owners[j]), structure.equations == j
        x, y = metric[:, structure.variables[inside[rows]]], metric @ structure.fixed[:count, j]
        basis, triangle = _factorise(x, np.hypot.reduce(x))
        sd = np.hypot.reduce(y - basis @ (basis.T @ y))
        slopes[np.ix_(rows, inside[rows])], slopes[rows, -1] = triangle / sd, -basis.T @ y / sd
        regressors = explained[:, structure.variables[own]]
        lengths = np.maximum(np.hypot.reduce(regressors), 1e-300)
        two_stage = np.linalg.lstsq(regressors / lengths, explained @ structure.fixed[:, j])[0]
        w = slopes[rows, :-1][:, own] @ (two_stage / lengths) + slopes[rows, -1]
        reach[j] = _REACH**2 * (1 + min(w @ w, _REACH**2))
    return slopes, owners.astype(float), reach


def _log_mass(dimensions: np.ndarray, reach: np.ndarray) -> np.float64:
    """Of independent Cauchy vectors within |w|² ≤ reach: |w|² / (1 + |w|²) is a beta variable."""
    from scipy.special import betainc

    used = dimensions > 0
    return np.float64(np.log(betainc(dimensions[used] / 2, 0.5, 1 - 1 / (1 + reach[used]))).sum())
