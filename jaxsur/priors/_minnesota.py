"""The Minnesota prior of a vector autoregression."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from jaxsur.errors import SpecificationError
from jaxsur.posterior.minnesota import gamma_by_mode
from jaxsur.posterior.standardise import Standardised
from jaxsur.priors._base import Prior, Resolved
from jaxsur.priors._values import (
    Values,
    describe,
    freeze,
    freeze_fields,
    over_labels,
    positive_number,
)
from jaxsur.spec.arguments import real
from jaxsur.spec.design import Design

# Each one's gamma prior, by its mode and sd (Giannone, Lenza and Primiceri 2015).
HYPERPRIORS = {
    "tightness": gamma_by_mode(0.2, 0.4),
    "sum_of_coefficients": gamma_by_mode(1, 1),
    "unit_root": gamma_by_mode(1, 1),
}


@dataclass(frozen=True, kw_only=True)
class Minnesota(Prior):
    """The prior of `BVAR`: each series is near a random walk, and distant lags matter little.

    Lag l of series j has the prior variance `tightness`² / (l^`decay` `variances`[j]) times that of
    the equation's error. Its mean is zero, but `own_lag` for a series' own first lag: give 0 for a
    series in differences, as in `own_lag={"growth": 0}`. `sum_of_coefficients` and `unit_root` are
    the standard deviations of dummy rows at the series' `level`; the smaller, the stronger. Each of
    the three is learned if None and fixed if a number, and False leaves out its dummy rows.

    By default `variances` are those of the residuals of each series' own autoregression, and
    `level` is the mean of the rows that only supply lags. These and `own_lag` are one number for
    all series, one for each, or a mapping by name.

    >>> prior = jaxsur.priors.Minnesota(decay=1)
    >>> print(jaxsur.BVAR(["consump", "price"], data, lags=1, prior=prior))
    BVAR...Minnesota(decay=1), learning tightness, sum_of_coefficients, unit_root...
    """

    tightness: float | None = None
    sum_of_coefficients: float | bool | None = None
    unit_root: float | bool | None = None
    decay: float = 2
    own_lag: Values = 1
    variances: Values | None = None
    level: Values | None = None

    def __post_init__(self) -> None:
        freeze_fields(self, tightness=positive_number, decay=real, own_lag=freeze, level=freeze)
        freeze_fields(self, variances=partial(freeze, positive=True))
        freeze_fields(self, sum_of_coefficients=_weight, unit_root=_weight)
        if not 0 <= self.decay <= 10:
            raise SpecificationError(f"decay must lie between 0 and 10, not {self.decay:g}.")

    @property
    def _learned(self) -> tuple[str, ...]:
        return tuple(name for name in HYPERPRIORS if getattr(self, name) is None)

    @property
    def _fixed(self) -> dict[str, float]:
        return {name: value for name in HYPERPRIORS if (value := getattr(self, name))}

    def _by_series(self, name: str, labels: tuple[str, ...], default: np.ndarray) -> np.ndarray:
        """An argument for each series. Those that it does not name keep their `default`."""
        if (value := getattr(self, name)) is None:
            return default
        if isinstance(value, Mapping):
            value = dict(zip(labels, default, strict=True)) | dict(value)
        return over_labels(name, value, labels, "variables")

    def _resolve(self, design: Design, data: Standardised) -> Resolved:
        raise SpecificationError(
            "priors.Minnesota is for jaxsur.BVAR. For other regressions use priors.Shrinkage."
        )

    def _describe(self) -> str:
        changed = {k: v for k, v in vars(self).items() if v != getattr(Minnesota, k)}
        given = ", ".join(f"{k}={v if v is False else describe(v)}" for k, v in changed.items())
        learned = f", learning {', '.join(self._learned)}" * bool(self._learned)
        return f"Minnesota{f'({given})' * bool(given)}{learned}"


def _weight(name: str, value: Any) -> Any:
    if value is True:
        raise SpecificationError(
            f"{name} is None to learn it, a positive number to fix it, or False to leave it out."
        )
    return value if value is False else positive_number(name, value)
