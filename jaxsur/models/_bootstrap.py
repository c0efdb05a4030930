"""The Bayesian bootstrap of a system's estimator."""

from typing import Any, ClassVar

import numpy as np

from jaxsur.errors import DataError, SamplingError, SpecificationError
from jaxsur.models._resampling import Resampling
from jaxsur.models._resampling_checks import heavy_tails, resampling_checks
from jaxsur.models._run import checked_run, same_on_all_hosts
from jaxsur.noise._base import Serial
from jaxsur.results.checks import Check
from jaxsur.results.families.bootstrap import METHOD, bootstrap_result
from jaxsur.results.fit import Fit
from jaxsur.results.summaries.parameters import Parameters, system_blocks
from jaxsur.runtime.chunks import run_chunks
from jaxsur.runtime.sample import Sample
from jaxsur.runtime.threads import at_most, serial_blas
from jaxsur.spec.arguments import choice
from jaxsur.spec.clusters import cluster_codes


class Bootstraps:
    # The first is the default.
    _resampled_estimators: ClassVar[dict[str, str]] = {
        "fgls": "feasible GLS",
        "ols": "ordinary least squares",
    }

    def bootstrap(
        self: Any,
        draws: int = 10_000,
        *,
        cluster: Any = None,
        seed: int | None = None,
        method: str | None = None,
        progress: bool | None = None,
        devices: Any = None,
        threads: int | None = None,
    ) -> Fit:
        """The Bayesian bootstrap (Rubin 1981), whose intervals need no model of the errors.

        It is the posterior of what an estimator would give on the whole population. `method` is
        "fgls" (the default) or "ols" for `SUR`, and "2sls" (the default) or "3sls" for `SEM`.
        Rows are independent, or with `cluster`, a column's name or a value for each row, clusters
        are. Equalities, weights and absorbed effects count; the prior and `noise` do not. The
        other arguments are those of `fit`.

        >>> large = jaxsur.SUR("y ~ 1", {"y": np.arange(100.0)})
        >>> large.bootstrap(seed=0).summary().loc["y[Intercept]", "sd"].round(1).item()
        2.9
        """
        run = checked_run(draws, seed, None, None, progress, devices, threads=threads)
        titles = self._resampled_estimators
        method = choice("method", next(iter(titles)) if method is None else method, titles)
        _check_applies(self)
        self.classical(method)  # which refuses data on which the estimator does not exist
        clusters = None if cluster is None else cluster_codes(self, cluster)
        with serial_blas(), at_most(run.threads):
            resampling = Resampling(self, clusters)
            same_on_all_hosts(
                run, f"{self!r} {method}", self._design.y, *self._design.xs, resampling.codes
            )
            checks = list(resampling_checks(resampling))
            job = resampling.job(generalised=method in ("fgls", "3sls"))
            sample, lost = _without_singular(run_chunks(job, run))
        blocks = system_blocks(self._design)
        if resampling.instruments is not None:
            checks += heavy_tails(Parameters(blocks, sample.values))
        units = "rows" if clusters is None else clusters.description
        return bootstrap_result(self._result)(
            self._design,
            sample,
            method=METHOD,
            reason=f"Bayesian, of {titles[method]}, reweighting the {units}",
            seed=run.seed,
            prior="none on the parameters; the model's prior and error distribution are ignored",
            cautions=(*checks, *lost),
            blocks=blocks,
            model=self,
        )


def _check_applies(model: Any) -> None:
    design, limits = model._design, model._posterior.constraints
    if limits is not None and limits.rows.size:
        raise SpecificationError(
            "The bootstrap does not hold under inequality restrictions. Build the model with its "
            "equalities alone, and ask the result for the probability of the inequalities."
        )
    if isinstance(model._noise, Serial):
        raise SpecificationError(
            "The bootstrap reweights independent rows or clusters, and this model has serial "
            "errors. Build it without `noise`, and give long blocks of periods as `cluster`."
        )
    if design.groups is not None:
        raise SpecificationError(
            "The bootstrap has no model of the errors, and so no random effects. Build the model "
            f"without `groups`, and use bootstrap(cluster={design.groups.names[0]!r})."
        )
    if design.observed is not None:
        raise DataError(
            "The bootstrap has no model from which to impute responses. Build the model with "
            'missing="drop".'
        )


def _without_singular(sample: Sample) -> tuple[Sample, list[Check]]:
    """The draws whose estimates exist, and a warning if some do not."""
    beta, omega = sample.values["beta"], sample.values["omega"]
    sound = np.isfinite(beta).all(axis=1) & (np.einsum("dii->di", omega) > 0).all(axis=1)
    if sound.all():
        return Sample(sample.values, sample.log_weights), []
    found = (
        f"In {np.count_nonzero(~sound):,} of {len(sound):,} draws the reweighted regressors, "
        "instruments or residuals were collinear, so that there was no estimate"
    )
    remedy = "Add rows or clusters, or remove regressors."
    if sound.mean() < 0.5:
        raise SamplingError(f"{found}. {remedy}")
    kept = Sample({k: v[sound] for k, v in sample.values.items()}, sample.log_weights[sound])
    text = f"{found}. They are left out, so the intervals may be too narrow. {remedy}"
    return kept, [Check("Singular draws", text)]
