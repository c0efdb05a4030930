"""From a vector autoregression's design and `priors.Minnesota` to its posterior."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxsur.errors import DataError, SpecificationError
from jaxsur.models._rejected_restrictions import rejected_restrictions
from jaxsur.posterior.conjugate_regression import Conjugate
from jaxsur.posterior.errors.normal import log_wishart_integral
from jaxsur.posterior.minnesota import Equalities, Hyperprior, MinnesotaPosterior, Volatility
from jaxsur.priors._minnesota import HYPERPRIORS, Minnesota
from jaxsur.results.checks import Check
from jaxsur.spec.autoregression import own_lags, since
from jaxsur.spec.design import Design, triangular_factor
from jaxsur.spec.restrictions import Restriction, solved_for_pivots

_VAGUE = 1e7  # the prior variance of an intercept, over that of the error
_LEAST_PERSISTENCE = 0.6  # a first autocorrelation below which a series is no random walk
_MOST_DIGITS = 140  # of a standard deviation, so that its square is a float64
_OUTWEIGHED = 2  # the data's sum of squares in some direction, where the prior adds one
_FAR = 10  # standard deviations of the error
_RECENT, _RISEN = 16, 2.5  # rows, and the size of their errors over that of the earlier ones
_ALL_BUT_SURELY = 3  # standard errors


class MinnesotaSetup(NamedTuple):
    """The prior's numbers for one data set, with the restrictions and the dates of a break."""

    design: Design
    lags: int
    prior: Minnesota
    variances: np.ndarray
    level: np.ndarray
    own_lag: np.ndarray
    restrictions: Sequence[Restriction]
    zeros: np.ndarray  # (k, m): the coefficients that block exogeneity removes
    dates: np.ndarray  # the positions of the rows that have a volatility of their own

    @classmethod
    def build(
        cls,
        design: Design,
        lags: int,
        prior: Minnesota,
        restrictions: Sequence[Restriction],
        zeros: np.ndarray,
        dates: np.ndarray,
    ) -> "MinnesotaSetup":
        labels, m = design.labels, len(design.labels)
        first_rows = design.xs[0][0, 1 : 1 + m * lags].reshape(lags, m)
        residuals = _own_residuals(design, lags, dates)
        sds = np.hypot.reduce(residuals) / math.sqrt(len(residuals) - lags - 1)
        if (extreme := np.abs(np.log10(sds)) > _MOST_DIGITS).any():
            raise DataError(
                f"The series {labels[extreme.argmax()]!r} is too large or too small for its "
                "variance to be computed. Rescale it."
            )
        return cls(
            design,
            lags,
            prior,
            prior._by_series("variances", labels, sds**2),
            prior._by_series("level", labels, first_rows.mean(axis=0)),
            prior._by_series("own_lag", labels, np.ones(m)),
            restrictions,
            zeros,
            dates,
        )

    def posterior(self, mask: np.ndarray | None = None) -> MinnesotaPosterior:
        """From all rows, or from those in a mask. With none it is the prior."""
        (n, m), x, scale = self.design.y.shape, self.design.xs[0], np.sqrt(self.variances)
        k, mask = x.shape[1], np.ones(n, bool) if mask is None else mask
        centre = np.eye(k, m, -1) * self.own_lag
        equalities, order = self._equalities(centre, scale)

        def standard(x: np.ndarray, y: np.ndarray) -> np.ndarray:
            return np.hstack([x, ((y - x @ centre) / scale)[:, order]])

        rows, dummies = standard(x, self.design.y), standard(*self._dummies())
        latest, distances = since(self.dates, np.arange(n))
        changed = mask & (latest >= 0)
        volatility = Volatility(
            np.eye(len(self.dates) or 1)[latest[changed]], 1.0 * distances[changed]
        )
        sds, shrunk = self._sds()
        df, count = m + 2.0 + len(dummies), int(mask.sum())
        steady = triangular_factor([rows[mask & ~changed]], None)
        constant = log_wishart_integral(df + count, m) - log_wishart_integral(df, m)
        bounds = [each.weights for each in self.restrictions if not each.equality]
        return MinnesotaPosterior(
            Hyperprior(
                {name: HYPERPRIORS[name] for name in self.prior._learned},
                {name: np.float64(value) for name, value in self.prior._fixed.items()},
                volatility if len(self.dates) else None,
            ),
            Conjugate.build(steady, np.vstack([dummies, rows[changed]]), sds, shrunk, df + count),
            Conjugate.build(rows[:0], dummies, sds, shrunk, df),
            equalities,
            np.array(bounds) if bounds else None,
            np.float64(constant - count * (m / 2 * math.log(2 * math.pi) + np.log(scale).sum())),
            centre,
            order.argsort(),
            scale,
        )

    def _sds(self) -> tuple[np.ndarray, np.ndarray]:
        """Each regressor's prior sd at a tightness of one, and whether the tightness scales it."""
        x, m = self.design.xs[0], len(self.variances)
        sds = np.sqrt(_VAGUE * len(x)) / np.hypot.reduce(x)
        shrunk, lags = (
            np.isin(range(len(sds)), range(1, 1 + m * self.lags)),
            range(1, self.lags + 1),
        )
        sds[shrunk] = np.outer(np.power(lags, self.prior.decay), self.variances).ravel() ** -0.5
        return sds, shrunk

    def _dummies(self) -> tuple[np.ndarray, np.ndarray]:
        """The regressors and responses of the dummy rows, before they are weighted.

        A sum of one would be wrong for a series in differences, so `own_lag` scales its row.
        """
        m, k = len(self.level), self.design.xs[0].shape[1]
        y = np.vstack([np.diag(self.level * self.own_lag), self.level])
        x = np.zeros((m + 1, k))
        x[:, 1 : 1 + m * self.lags] = np.tile(y, self.lags)
        # The unit-root row stands for a period before the sample, so it starts where the data do.
        x[m, 0], x[m, 1 + m * self.lags :] = 1, self.design.xs[0][0, 1 + m * self.lags :]
        used = [self.prior.sum_of_coefficients is not False] * m + [
            self.prior.unit_root is not False
        ]
        return x[used], y[used]

    def _solved_equalities(self) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients that equalities determine, and for each a row that is zero on (β, 1)."""
        k, m = self.zeros.shape
        excluded = np.flatnonzero(self.zeros.T)
        given = [each for each in self.restrictions if each.equality]
        for text, weights, _ in given:
            if weights[-1] and not np.delete(weights[:-1], excluded).any():
                raise SpecificationError(
                    f"The restriction {text!r} contradicts block_exogenous. Remove one of them."
                )
        free = np.append(~self.zeros.T.ravel(), True)
        sizes = (np.sqrt(self.variances)[:, None] * self._sds()[0]).ravel()
        solved = solved_for_pivots(
            [each._replace(weights=each.weights * free) for each in given], sizes
        )
        pivots = np.array([*excluded, *solved], int)
        rows = np.zeros((len(pivots), k * m + 1))
        rows[range(len(excluded)), excluded] = 1
        rows[len(excluded) :] = np.reshape(list(solved.values()), (-1, k * m + 1))
        return pivots, rows

    def _equalities(
        self, centre: np.ndarray, scale: np.ndarray
    ) -> tuple[Equalities | None, np.ndarray]:
        """In standard units, and the order of the equations that puts the restricted ones first."""
        (k, m), (pivots, rows) = centre.shape, self._solved_equalities()
        if not len(pivots):
            return None, np.arange(m)
        weights = rows[:, :-1].reshape(-1, m, k).mT
        values = -rows[:, -1] - (weights * centre).sum(axis=(1, 2))
        touched = np.asarray(weights.any(axis=0))
        chosen, count = np.flatnonzero(touched.any(axis=1)), int(touched.any(axis=0).sum())
        order = np.argsort(~touched.any(axis=0), stable=True)
        matrix = (weights[:, chosen] * scale)[..., order[:count]]
        rows[range(len(pivots)), pivots] = 0
        exact = 0 - (rows if rows[:, :-1].any() else rows[:, -1:])
        if len(pivots) < len(chosen) * count:
            return Equalities(chosen, values, matrix, pivots, exact), order
        # As many restrictions as cells: each fixes one.
        block = np.tensordot(values / matrix.sum(axis=(1, 2)), matrix != 0, 1)
        return Equalities(chosen, block, None, pivots, exact), order

    def checks(self) -> Iterator[Check]:
        """Where the defaults or the restrictions do not suit the data."""
        yield from self._persistence()
        if self.prior.variances is None:
            yield from self._twins()
        if self.prior.level is None and self.prior.sum_of_coefficients is not False:
            yield from self._level_at_zero()
        if not len(self.dates):
            yield from self._late_volatility()
        equalities = self._solved_equalities()[1]
        steady = min(self.dates, default=len(self.design.y))
        yield from rejected_restrictions(self.design, self.lags, equalities, steady)

    def _level_at_zero(self) -> Iterator[Check]:
        """Dummy rows at a level of zero say nothing, so a trend must loosen or tighten the rest."""
        y, sds = self.design.y, np.sqrt(self.variances)
        distant = np.abs(y.mean(axis=0)) > _FAR * sds
        if (idle := distant & (np.abs(self.level) < _FAR * sds / 5) & (self.own_lag == 1)).any():
            names = ", ".join(map(repr, np.array(self.design.labels, object)[idle]))
            yield Check(
                "Prior level",
                f"The series {names} start near zero and move far from it, so the prior's dummy "
                "rows do little, and intervals may be too narrow. Add a constant to them, or give "
                "priors.Minnesota a typical level.",
                warns=False,
            )

    def _late_volatility(self) -> Iterator[Check]:
        errors = _own_residuals(self.design, self.lags, self.dates) / np.sqrt(self.variances)
        if len(errors) < 3 * _RECENT + self.lags:
            return
        earlier, recent = (np.abs(each).mean(axis=0) for each in np.split(errors, [-_RECENT]))
        if (ratios := recent / earlier).max() > _RISEN:
            yield Check(
                "Volatility",
                f"The errors of {self.design.labels[ratios.argmax()]!r} in the last {_RECENT} rows "
                f"are {ratios.max():.1f} times their earlier size, so forecasts may be too "
                "confident. Name the period in which they rose, in volatility=.",
                warns=False,
            )

    def _twins(self) -> Iterator[Check]:
        """Series whose errors are so alike that the diagonal scale of Ω's prior outweighs them."""
        errors = _own_residuals(self.design, self.lags, self.dates) / np.sqrt(self.variances)
        if len(errors) < max(3 * errors.shape[1] + self.lags, 10 * _OUTWEIGHED):
            return
        squares, directions = np.linalg.eigh(errors.T @ errors)
        if squares[0] < _OUTWEIGHED:
            sizes = np.abs(directions[:, 0])
            names = np.array(self.design.labels, object)[sizes > sizes.max() / 4]
            yield Check(
                "Prior scale",
                f"The series {', '.join(map(repr, names))} move almost as one, so the prior "
                "decides their errors' correlation, and overstates the uncertainty of their "
                "difference. Replace one of them by that difference, such as a spread.",
            )

    def _persistence(self) -> Iterator[Check]:
        """Series that the prior takes for random walks, and that plainly are not."""
        (n, m), x, y = self.design.y.shape, self.design.xs[0], self.design.y
        calm = ~np.isin(range(n), [*self.dates, *(self.dates + 1)])
        now, before = (each[calm] - each[calm].mean(axis=0) for each in (y, x[:, 1 : 1 + m]))
        first = (now / np.hypot.reduce(now) * before / np.hypot.reduce(before)).sum(axis=0)
        low = (first + _ALL_BUT_SURELY / math.sqrt(n) < _LEAST_PERSISTENCE) & (self.own_lag == 1)
        if low.any():
            zeros = {label: 0 for label, each in zip(self.design.labels, low, strict=True) if each}
            yield Check(
                "Prior mean",
                f"The prior centres {', '.join(map(repr, zeros))} on a random walk, but the first "
                f"autocorrelation is at most {first[low].max():.2f}, as for a series in "
                f"differences. Consider priors.Minnesota(own_lag={zeros}).",
                warns=False,
            )


def _own_residuals(design: Design, lags: int, dates: np.ndarray) -> np.ndarray:
    """Of each series' own autoregression, before any break if that leaves enough rows."""
    n, m = design.y.shape
    rows = np.arange(dates[0] if len(dates) and dates[0] >= 3 * (lags + 3) else n)
    rows = np.setdiff1d(rows, dates) if len(rows) - len(dates) >= lags + 3 else rows
    residuals = design.y[rows]
    for j in range(m):
        basis = np.linalg.qr(own_lags(design, lags, j)[rows])[0]
        residuals[:, j] -= basis @ (basis.T @ residuals[:, j])
    return residuals
