"""Seemingly unrelated regressions."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

from jaxsur.errors import SpecificationError
from jaxsur.models._run import checked_run
from jaxsur.priors import Jeffreys, Prior
from jaxsur.results.fit import Fit
from jaxsur.samplers import dmc, gibbs, recursive
from jaxsur.samplers.driver import Run
from jaxsur.samplers.likelihood import NormalErrors
from jaxsur.samplers.posterior import Posterior
from jaxsur.samplers.runtime import serial_blas
from jaxsur.samplers.sample import Sample
from jaxsur.samplers.standardise import standardise
from jaxsur.spec import build
from jaxsur.spec.arguments import choice
from jaxsur.spec.checks import check_design
from jaxsur.spec.design import Design

METHODS = ("auto", "dmc", "dmc-recursive", "gibbs", "nuts")


class SUR:
    """Regression equations whose errors are correlated within a row.

    `equations` is `{label: formula}`, or a list of formulas that are labelled by their responses.
    `data` is a pandas or polars table. Rows with a missing value in any equation are dropped from
    all, with a warning. The prior defaults to `priors.Jeffreys()`.

    A model is checked when it is built and never changes afterwards.
    """

    def __init__(
        self,
        equations: Mapping[Any, str] | Sequence[str] | str,
        data: Any,
        *,
        prior: Prior | None = None,
    ) -> None:
        self._prepare(build.from_formulas(equations, data), prior)

    @classmethod
    def from_panel(
        cls, formula: str, data: Any, *, entity: str, time: str, prior: Prior | None = None
    ) -> Self:
        """One equation for each entity of long data, labelled by it, with rows aligned on time."""
        model = cls.__new__(cls)
        model._prepare(build.from_panel(formula, data, entity=entity, time=time), prior)
        return model

    @classmethod
    def from_arrays(cls, y: Any, xs: Iterable[Any], *, prior: Prior | None = None) -> Self:
        """From y (n, m) and m arrays (n, p_j), named y0, y1, ... and x0, x1, ...; no intercept."""
        model = cls.__new__(cls)
        model._prepare(build.from_arrays(y, xs), prior)
        return model

    def _prepare(self, design: Design, prior: Prior | None) -> None:
        prior = Jeffreys() if prior is None else prior
        if not isinstance(prior, Prior):
            raise SpecificationError(
                f"prior must come from jaxsur.priors, such as priors.Weak(), not {prior!r}."
            )
        with serial_blas():
            check_design(design, flat=True)
            data = standardise(design.compressed.y, design.compressed.xs, len(design.y))
            resolved = prior._resolve(design, data)
            errors = NormalErrors.build(data, resolved.df, resolved.scale)
        self._design, self._prior, self._data, self._resolved = design, prior, data, resolved
        self._posterior = Posterior(errors, resolved.coefficients, data.units)

    @property
    def prior(self) -> Prior:
        return self._prior

    @property
    def labels(self) -> tuple[str, ...]:
        """The equations' labels, in order."""
        return self._design.labels

    @property
    def coefficient_names(self) -> tuple[str, ...]:
        return self._design.coefficient_names

    def fit(
        self,
        draws: int = 10_000,
        *,
        seed: int | None = None,
        method: str = "auto",
        chains: int | None = None,
        warmup: int | None = None,
        progress: bool | None = None,
    ) -> Fit:
        """Sample the posterior.

        `draws` is the total over all chains. A missing seed is drawn and recorded in the fit.
        `method` is "auto", "dmc", "dmc-recursive", "gibbs" or "nuts". `chains` (4) and `warmup`
        (500 sweeps a chain) matter only to the last two. By default a progress bar appears in a
        terminal or notebook once a run has taken two seconds.
        """
        method = choice("method", method, METHODS)
        run = checked_run(draws, seed, chains, warmup, progress)
        with serial_blas():
            if method == "auto":
                sample, method, reason = dmc.automatic(self._posterior, run)
            else:
                sample, reason = self._sample(method, run), ""
            return Fit(
                self._design,
                sample,
                method=method,
                reason=reason,
                seed=run.seed,
                prior=self._prior._describe(),
                cautions=self._resolved.cautions,
            )

    def _sample(self, method: str, run: Run) -> Sample:
        posterior = self._posterior
        if method == "dmc":
            return dmc.sample(posterior, run)
        if method == "dmc-recursive":
            rows = recursive.regressions(self._data, posterior, self._resolved.scale)
            return recursive.sample(posterior, rows, run)
        if method == "gibbs":
            return gibbs.sample(posterior, run)
        from jaxsur.samplers import nuts

        return nuts.sample(posterior, run)

    def __repr__(self) -> str:
        design = self._design
        dropped = f" ({design.dropped:,} dropped for missing values)" if design.dropped else ""
        m = len(design.labels)
        lines = [f"SUR: {m} equation{'s' * (m > 1)}, {len(design.y):,} rows{dropped}"]
        for label, response, terms in zip(
            design.labels, design.responses, design.terms, strict=True
        ):
            lines.append(f"  {label}: {response} ~ {' + '.join(terms) or '0'}")
        return "\n".join([*lines, f"Prior: {self._prior._describe()}"])
