"""Where the bootstrap's intervals are too narrow: few clusters, leverage and weak instruments."""

from collections.abc import Iterator, Mapping

import numpy as np
from scipy.linalg import block_diag

from jaxsur.models._resampling import Resampling
from jaxsur.results.checks import Check
from jaxsur.results.summaries.tails import some_of
from jaxsur.spec.clusters import FEW_CLUSTERS, too_few
from jaxsur.spec.first_stage import WEAK_F

_LEAST_EFFECTIVE = 20  # clusters or rows behind a coefficient
_ROWS_A_COEFFICIENT = 8
_HEAVY = 1.25  # an sd over that of a normal with the same 95% interval; 1.07 for an exponential
_FEWEST_DRAWS = 200  # that can show a tail
_ZERO = 1e-9
_NARROW = "so the intervals are likely to be too narrow."


def resampling_checks(data: Resampling) -> Iterator[Check]:
    # Where all the clusters are few, so are those behind each coefficient.
    yield from (few := list(_few(data)))
    yield from _crowded(data)
    yield from sandwich_checks(data, 0 if few else _LEAST_EFFECTIVE)


def sandwich_checks(data: Resampling, least: float) -> Iterator[Check]:
    """What misleads robust standard errors as it does the bootstrap.

    Each coefficient should rest on `least` clusters or rows, in effect.
    """
    fitted = data.xs
    if data.instruments is not None:
        fitted = [z @ (z.T @ x) for z, x in zip(data.instruments, data.xs, strict=True)]
    basis = data.system.basis
    information = basis.T @ block_diag(*(x.T @ x for x in fitted)) @ basis
    root = basis @ np.linalg.inv(np.linalg.cholesky(information)).T
    if least:
        yield from _leverage(data, fitted, root, least)
    if data.instruments is not None and root.size:
        yield from _weak(data, data.instruments, fitted, root)


def heavy_tails(parameters: Mapping[str, np.ndarray]) -> Iterator[Check]:
    """A ratio has no moments if some weights take its denominator, a first stage, to zero."""
    heavy = []
    for name, draws in parameters.items():
        if len(draws) >= _FEWEST_DRAWS and not name.startswith("corr["):
            low, high = np.quantile(draws, [0.025, 0.975])
            if high > low and (draws - low).std() > _HEAVY * (high - low) / 3.92:
                heavy.append(name)
    if heavy:
        yield Check(
            "Moments",
            f"A few extreme draws, in which the instruments have almost no effect, decide the mean "
            f"and sd of {some_of(heavy)}. Use the quantiles.",
        )


def _few(data: Resampling) -> Iterator[Check]:
    if data.clusters is None:
        if (rows := data.design.free_rows) < FEW_CLUSTERS:
            beyond = " beyond the absorbed effects" * (data.design.absorbed is not None)
            text = f"There are only {rows} rows{beyond}, fewer than about {FEW_CLUSTERS}, {_NARROW}"
            yield Check("Rows", f"{text} Compare with model.fit(), and report the wider.")
        return
    weights = data.counts * (1 if data.design.weights is None else data.design.weights)
    if found := too_few(data.clusters, weights):
        remedy = "Treat them as a lower bound, or model the clusters with groups= in SUR."
        yield Check("Clusters", f"{found}, {_NARROW} {remedy}")


def _crowded(data: Resampling) -> Iterator[Check]:
    system, rows = data.system, data.design.free_rows
    free = system.basis.shape[1]
    if (number := data.codes.max() + 1) <= free:
        units = f"{number:,} rows" if data.clusters is None else data.clusters.description
        yield Check(
            "Coefficients",
            f"The {units} are too few for {free:,} coefficients: the draws miss the uncertainty of "
            "some combinations of them, so a joint statement about many is unreliable. Look at a "
            "few at a time, or remove regressors.",
        )
    sizes = (system.basis**2).sum(axis=1) @ system.indicators
    if rows >= FEW_CLUSTERS and sizes.max() * _ROWS_A_COEFFICIENT > rows + _ZERO:
        yield Check(
            "Leverage",
            f"Equation {data.design.labels[sizes.argmax()]!r} has {sizes.max():,.0f} coefficients "
            f"for {rows:,} rows. Its residuals are smaller than its errors, {_NARROW} Remove "
            "regressors, or move dummies to absorb=.",
        )


def _leverage(
    data: Resampling, fitted: list[np.ndarray], root: np.ndarray, least: float
) -> Iterator[Check]:
    """The effective number of clusters behind each coefficient, as Kish counts weights.

    A cluster's share is that of the coefficient's variance under independent errors, its partial
    leverage (MacKinnon, Nielsen and Webb 2023).
    """
    transform, names = data.model._posterior.units.transform, data.design.coefficient_names
    spread = transform @ root
    lengths = np.hypot.reduce(spread, axis=1, initial=0.0)
    free = lengths > _ZERO * np.hypot.reduce(transform, axis=1)
    effective, owns = {}, data.system.indicators.T > 0
    for k in np.flatnonzero(free):
        influence = root @ (spread[k] / lengths[k])
        shares = np.zeros(len(data.codes))
        for x, own in zip(fitted, owns, strict=True):
            if np.abs(influence[own]).max(initial=0) > _ZERO:
                shares += (x @ influence[own]) ** 2
        sums = np.bincount(data.codes, shares)
        if (count := sums.sum() ** 2 / (sums @ sums)) < least:
            effective[names[k]] = count
    if effective:
        worst = sorted(effective, key=effective.__getitem__)
        unit = "rows" if data.clusters is None else "clusters"
        yield Check(
            "Leverage",
            f"A few {unit} decide {some_of(worst)} (in effect {effective[worst[0]]:.1f} for "
            f"{worst[0]}), {_NARROW} Look for a regressor with outlying values, or one that "
            f"varies in only a few {unit}.",
        )


def _weak(
    data: Resampling,
    instruments: tuple[np.ndarray, ...],
    fitted: list[np.ndarray],
    root: np.ndarray,
) -> Iterator[Check]:
    """The effective F of Montiel Olea and Pflueger (2013), in the direction where it is least.

    It is what the excluded instruments explain, over what the first stage's errors would make them
    explain by chance, given their heteroskedasticity and clusters.
    """
    noises, basis = [], data.system.basis
    for z, x, explained, own in zip(
        instruments, data.xs, fitted, data.system.indicators.T > 0, strict=True
    ):
        # The controls are the free combinations of regressors that the instruments fit exactly.
        left, singular, _ = np.linalg.svd(basis[own], full_matrices=False)
        left, singular, _ = np.linalg.svd(z.T @ x @ left[:, singular > _ZERO])
        errors, noise = (x - explained).T, np.zeros((x.shape[1],) * 2)
        if np.abs(errors).max(initial=0) > _ZERO:
            for excluded in left.T[np.count_nonzero(singular > 1 - _ZERO) :]:
                scores = np.array(
                    [np.bincount(data.codes, each) for each in errors * (z @ excluded)]
                )
                noise += scores * (1 if data.variances is None else data.variances) @ scores.T
        noises.append(noise)
    values, vectors = np.linalg.eigh(root.T @ block_diag(*noises) @ root)
    if (weak := values * WEAK_F > 1).any():
        shares = ((root @ vectors[:, weak]) ** 2).sum(axis=1) @ data.system.indicators
        labels = [data.design.labels[j] for j in np.flatnonzero(shares > 1e-6 * shares.max())]
        yield Check(
            "Instruments",
            f"The instruments are weak in {some_of(labels)} (effective F = {1 / values[-1]:.1f}, "
            f"where {WEAK_F} is the usual minimum), so the intervals may miss, and the "
            "estimates are unreliable. Use model.anderson_rubin for an interval that holds.",
        )
