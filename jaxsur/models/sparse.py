"""Seemingly unrelated regressions that choose their own terms."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from importlib import import_module
from typing import Any, NoReturn, Self

import numpy as np

from jaxsur import noise
from jaxsur.errors import ImproperPosteriorError, SpecificationError
from jaxsur.models._model import Model
from jaxsur.models._run import checked_run
from jaxsur.priors import Jeffreys, Prior, SpikeSlab, Weak
from jaxsur.priors._default import WEAK_SD
from jaxsur.results.checks import Check
from jaxsur.results.families.selection import SparseFit
from jaxsur.results.storage.recipe import recorded
from jaxsur.runtime.threads import serial_blas
from jaxsur.samplers.auto import Plan
from jaxsur.spec import build
from jaxsur.spec.arguments import choice
from jaxsur.spec.checks import _list
from jaxsur.spec.design import Design
from jaxsur.spec.selection import build_selection, empty_terms, find_terms

_SAMPLERS = {"gibbs": "collapsed_gibbs", "ando": "ando", "smith-kohn": "smith_kohn"}
_STARTS = {"empty": 0.0, "full": 1.0, "both": 0.5}
_SHARPEST = 1e14  # the data's precision over the prior's, beyond which their sum loses the prior


class SparseSUR(Model[SparseFit]):
    """A `SUR` in which each term of each equation may be absent, and the fit averages over models.

    The columns of a factor or a spline enter together. `always` names the terms that stay in,
    bare or as `label[term]`. The others may be collinear, and may outnumber the rows. The prior is
    `priors.Weak()` or a `priors.SpikeSlab`. `weights` and `time` are as in `SUR`.

    A model is checked when it is built and never changes afterwards.

    >>> sparse = jaxsur.SparseSUR(["consump ~ income + trend"], data, always=["Intercept"])
    >>> sparse.labels
    ('consump',)
    """

    _methods = ("auto", *_SAMPLERS)
    _result = SparseFit

    @recorded
    def __init__(
        self,
        equations: Mapping[Any, str] | Sequence[str] | str,
        data: Any,
        *,
        always: Iterable[str] | str = ("Intercept",),
        prior: Prior | None = None,
        time: str | None = None,
        weights: Any = None,
    ) -> None:
        design = build.from_formulas(equations, data, weights=weights, time=time)
        self._prepare(design, always, prior)

    @classmethod
    @recorded
    def from_panel(
        cls,
        formula: str,
        data: Any,
        *,
        entity: str,
        time: str,
        always: Iterable[str] | str = ("Intercept",),
        prior: Prior | None = None,
        weights: Any = None,
    ) -> Self:
        """One equation for each entity of long data, labelled by it, with rows aligned on time."""
        design = build.from_panel(formula, data, entity=entity, time=time, weights=weights)
        model = cls.__new__(cls)
        model._prepare(design, always, prior)
        return model

    @classmethod
    @recorded
    def from_arrays(
        cls,
        y: Any,
        xs: Iterable[Any],
        *,
        always: Iterable[str] | str = (),
        prior: Prior | None = None,
        weights: Any = None,
    ) -> Self:
        """From y (n, m) and m arrays (n, p_j), named y0, y1, ... and x0, x1, ...; no intercept."""
        model = cls.__new__(cls)
        model._prepare(build.from_arrays(y, xs, weights=weights), always, prior)
        return model

    def _prepare(self, design: Design, always: Iterable[str] | str, prior: Prior | None) -> None:
        prior = Weak() if prior is None else prior
        if isinstance(prior, Jeffreys):
            raise ImproperPosteriorError(
                "A flat prior on a term's coefficients leaves the odds of including it undefined. "
                "Use priors.Weak() or priors.SpikeSlab(...)."
            )
        if not isinstance(prior, Weak | SpikeSlab):
            raise SpecificationError(
                "SparseSUR needs a prior that says how likely a term is to be absent: "
                f"priors.Weak() or priors.SpikeSlab(...), not {prior!r}."
            )
        self._design, self._prior, self._noise = design, prior, noise.Normal()
        self._explicit = explicit = prior if isinstance(prior, SpikeSlab) else SpikeSlab()
        terms = find_terms(design, always)
        # Each coefficient's term, or -1 if it is always in; and each term's `label[term]`.
        self._groups, self._term_names = terms
        df, scale = explicit._covariance(design)
        with serial_blas():
            self._selection = build_selection(
                design,
                terms,
                wide_sd=WEAK_SD,
                slab=explicit.slab,
                a=explicit.a,
                b=explicit.b,
                df=df,
                scale=scale,
            )
        self._cautions: list[str | Check] = []
        if empty := empty_terms(self._selection, terms):
            self._cautions.append(
                f"The data say nothing about including {_list(empty)}: each is zero, or a "
                "combination of the `always` terms. Remove them."
            )
        ratios = len(design.y) * explicit.slab**2 / self._selection.variance
        if ratios.max() > _SHARPEST:
            self._cautions.append(
                f"In equation {design.labels[ratios.argmax()]!r} the errors are so small beside "
                "the slab that rounding may decide between collinear terms. Put the terms that "
                "fit it almost exactly in `always`, or lower `slab`."
            )

    def fit(
        self,
        draws: int = 10_000,
        *,
        seed: int | None = None,
        method: str = "auto",
        chains: int | None = None,
        warmup: int | None = None,
        start: str = "both",
        progress: bool | None = None,
        keep: int | None = None,
        target_ess: float | None = None,
        max_draws: int | None = None,
        dtype: Any = "float64",
        devices: Any = None,
        points: str = "sobol",
        threads: int | None = None,
    ) -> SparseFit:
        """Sample the posterior by Markov chains; see `SUR.fit`.

        `method` is "auto", which is "gibbs", or "ando" or "smith-kohn". Chains `start` from the
        "empty" model, the "full" one, or "both" in turn. With many terms for the rows, only
        "gibbs" can leave the full model, so start the others from the empty one.
        """
        plan = partial(self._plan, start=choice("start", start, _STARTS))
        run = checked_run(draws, seed, chains, warmup, progress, devices, dtype, points, threads)
        return self._fit(plan, method, run, keep, target_ess, max_draws)

    def _plan(self, method: str, start: str = "both") -> Plan:
        method = "gibbs" if method == "auto" else method
        sampler = import_module(f"jaxsur.samplers.selection.{_SAMPLERS[method]}")
        selection = self._selection._replace(full=np.float64(_STARTS[start]))
        return Plan(chains=partial(sampler.chains, selection), chain_method=method)

    def _log_density(self) -> NoReturn:
        raise SpecificationError(
            "SparseSUR's inclusion indicators are discrete, so it has no density on a vector. Use "
            "fit(), or a SUR with priors.Shrinkage()."
        )

    def _independent_plan(self) -> NoReturn:
        raise SpecificationError(
            "SparseSUR is sampled by Markov chains, so it has no independent sampler. Use fit(), "
            "or a SUR with priors.Shrinkage()."
        )

    def _assumptions(self) -> list[tuple[str, str]]:
        prior, kept = self._explicit, int(np.sum(self._groups < 0))
        text = (
            f"{len(self._term_names):,} to select from, beta-binomial({prior.a:g}, {prior.b:g}) "
            f"in each equation; coefficients always in: {kept:,}"
        )
        return [("Terms", text), *super()._assumptions()]
