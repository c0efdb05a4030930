"""Which covariance a classical estimate or test uses, and its degrees of freedom."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxsur.classical.least_squares import Estimate
from jaxsur.classical.sandwich import sandwich_root
from jaxsur.errors import DataError, JaxsurWarning, SpecificationError, _warn
from jaxsur.noise import Normal
from jaxsur.posterior.standardise import Units
from jaxsur.results.families.rows import Rows
from jaxsur.spec.arguments import choice
from jaxsur.spec.clusters import Clusters, cluster_codes, too_few
from jaxsur.spec.design import Design
from jaxsur.spec.dummies import Dummies

FIXED = 1e-12  # a standard error this small, relative to an unrestricted one, is zero
_VANISHED = 1e-7  # a sandwich standard error, relative to the unadjusted one


class Covariance(NamedTuple):
    design: Design
    robust: bool = False
    clusters: Clusters | None = None
    notes: tuple[str, ...] = ()

    @classmethod
    def chosen(cls, model: Any, covariance: str | None, cluster: Any) -> "Covariance":
        """From the user's arguments. It warns if the clusters are too few."""
        if covariance is not None:
            if isinstance(covariance, str) and covariance in ("cluster", "clustered"):
                raise SpecificationError(
                    "For clustered errors, name their column, as in cluster='firm', and leave out "
                    "covariance."
                )
            choice("covariance", covariance, ("unadjusted", "robust"))
        design, notes = model._design, []
        if cluster is not None and covariance == "unadjusted":
            raise SpecificationError(
                "cluster needs a sandwich, but covariance is 'unadjusted'. Leave one of them out."
            )
        robust = cluster is not None or covariance == "robust"
        if model._noise != Normal():
            assumed = "" if robust else ": rows are independent, with one covariance"
            notes.append(f"The model's noise is ignored{assumed}.")
        if design.groups is not None:
            remedy = f": use cluster={design.groups.names[0]!r}" if cluster is None else ""
            notes.append(f"The model's random effects are ignored{remedy}.")
        clusters = None if cluster is None else cluster_codes(model, cluster)
        if clusters is not None and (problem := too_few(clusters, design.weights)):
            notes.append(
                f"{problem}, so standard errors may be too small and tests unreliable. Cluster "
                "more finely if the errors allow it, or read the results with caution."
            )
            _warn(notes[-1], JaxsurWarning)
        return cls(design, robust, clusters, tuple(notes))

    @property
    def codes(self) -> np.ndarray | None:
        return None if self.clusters is None else self.clusters.codes

    @property
    def description(self) -> str:
        if self.clusters is not None:
            return f"robust, in {self.clusters.description}"
        return "robust to heteroskedasticity" if self.robust else "unadjusted"

    def inflation(self, sizes: Any = None) -> Any:
        """The factor on a sandwich for the fixed effects and, if given, numbers of coefficients.

        Effects that are nested in the clusters count only as one intercept, as in fixest.
        """
        n, nested = len(self.design.y), self._nested_effects()
        free = self.design.free_rows + nested
        if sizes is None:
            return n / free
        free = free - sizes - bool(nested)
        if self.clusters is None:
            return n / free
        return (n - 1) / free * self.clusters.number / (self.clusters.number - 1)

    def _nested_effects(self) -> int:
        """The rank of the dummies of the factors whose levels each lie in one cluster."""
        absorbed, codes = self.design.absorbed, self.codes
        if absorbed is None or codes is None:
            return 0
        nested = []
        for f, size in enumerate(absorbed.sizes):
            home = np.zeros(size, int)
            home[absorbed.codes[:, f]] = codes
            if np.array_equal(home[absorbed.codes[:, f]], codes):
                nested.append(f)
        if len(nested) == len(absorbed.sizes):
            return absorbed.dummies.rank
        sizes = tuple(absorbed.sizes[f] for f in nested)
        return Dummies(absorbed.codes[:, nested], sizes, None).rank if nested else 0

    def sandwiched(
        self,
        estimate: Estimate,
        units: Units,
        rows: Rows,
        columns: Sequence[np.ndarray],
        debiased: bool,
    ) -> Estimate:
        """The estimate with a sandwich. `columns` are the h of its `Influence`, row by row."""
        assert estimate.influence is not None
        residuals = rows.residuals(units.beta(estimate.delta)) / units.scale
        root = sandwich_root(estimate.influence, columns, residuals, self.codes)
        sizes = np.array([x.shape[1] for x in rows.xs])
        factors = np.sqrt(self.inflation(np.repeat(sizes, sizes)[:, None] if debiased else None))
        root *= factors
        before, now = lengths(units.transform @ estimate.root), lengths(units.transform @ root)
        free = before > FIXED * lengths(units.transform)
        if (vanished := free & (now < _VANISHED * before)).any():
            unit = "row" if self.clusters is None else "cluster"
            raise DataError(
                f"{self.design.coefficient_names[vanished.argmax()]} has no robust standard error: "
                f"the regressors fit each {unit} that it rests on exactly, as a dummy for a {unit} "
                "does. Remove or absorb such dummies, or use covariance='unadjusted'."
            )
        return estimate._replace(root=root)


def lengths(rows: np.ndarray) -> np.ndarray:
    return np.asarray(np.hypot.reduce(rows, axis=1, initial=0.0))


def standard_regressors(xs: Sequence[np.ndarray], units: Units) -> list[np.ndarray]:
    """Each equation's regressors in the coordinates of δ."""
    ends = np.cumsum([x.shape[1] for x in xs])
    blocks = (slice(end - x.shape[1], end) for x, end in zip(xs, ends, strict=True))
    return [
        x @ (units.transform[block, block] / scale)
        for x, block, scale in zip(xs, blocks, units.scale, strict=True)
    ]
