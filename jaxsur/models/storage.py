"""Restore a saved fit, by calling its model's constructor again on the stored data."""

import inspect
import os
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from jaxsur.errors import JaxsurError, JaxsurWarning, SpecificationError, _warn
from jaxsur.models._absent import Absent
from jaxsur.models.many import catching_warnings
from jaxsur.models.registry import FAMILIES
from jaxsur.priors import Custom, Weak
from jaxsur.priors._plain import from_plain
from jaxsur.priors._tails import PriorTails
from jaxsur.results.families import bootstrap
from jaxsur.results.fit import Fit
from jaxsur.results.storage import netcdf, parts
from jaxsur.results.storage.codec import series
from jaxsur.results.storage.recipe import Recipe, describe
from jaxsur.spec.allowlist import allowlist_only
from jaxsur.spec.design import Design
from jaxsur.spec.misreadings import NO_SUCH_COLUMN
from jaxsur.spec.origin import bare_name, mark

_ROUNDING = 1e-9  # of a column's largest value: libraries and processors differ in the last bits


def load(
    path: str | os.PathLike[str], *, trusted: bool = False, prior: Custom | None = None
) -> Fit:
    """The fit that `fit.save` wrote. Its warnings are issued again.

    Formulas run Python, so only with `trusted=True` may they leave the allowlist. A file cannot
    hold the function of a `priors.Custom`: pass that prior again as `prior`. Without these the
    fit still loads, and only what needs the formulas or the function raises an error.

    >>> model.fit(seed=0).save("fit.nc")
    >>> jaxsur.load("fit.nc")
    <Fit: 2 equations, 20 rows; 10,000 draws by dmc>
    """
    if not isinstance(trusted, bool):
        raise SpecificationError(f"trusted must be True or False, not {trusted!r}.")
    document = netcdf.read(path)
    try:
        saved = _Saved(document, os.fspath(path))
        fit = saved.fit(saved.model(trusted, prior))
    except JaxsurError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise netcdf.damaged(path, repr(error)) from error
    fit._announce()
    return fit


class _Saved:
    def __init__(self, document: Mapping[str, Any], path: str) -> None:
        self._document, self._path = document, path
        name, self._arguments = document["constructor"], document["arguments"]
        family = {key: row for row in FAMILIES.values() for key in row.constructors}[name]
        self._constructor, self._family = family.constructors[name], family.model
        self._result: type[Fit] = family.model._result
        if document["method"] == bootstrap.METHOD:
            self._result = bootstrap.bootstrap_result(self._result)
        self._design = parts.read_design(document["design"])
        self._printed = document["printed"]
        data = document["data"] or {"columns": None, "index": None}
        file = bare_name(document.get("data_file"))
        self._recipe = Recipe(name, self._arguments, data["columns"], data["index"], file=file)

    def fit(self, model: Any) -> Fit:
        """Not by its constructor, which would judge the draws afresh and may need the prior."""
        document, sample = self._document, parts.read_sample(self._document["sample"])
        fit = object.__new__(self._result)
        fit.method, fit.seed = document["method"], document["seed"]
        # The release that saved the fit may not have seen what is doubtful in its formulas.
        warned = dict.fromkeys([*model._design.cautions, *document["warnings"]])
        fit.warnings, fit._cautions = tuple(warned), None
        fit._model, fit._design, fit._sample = model, model._design, sample
        fit._reason, fit._prior = self._printed["reason"], self._printed["prior"]
        fit._blocks = tuple(map(parts.read_block, document["parameters"]))
        fit._quantiles, fit._orders = {}, document["moment_orders"]
        fit._health = None if sample.chains else (sample.totals or sample).health
        if (prior := self._arguments["prior"])["type"] == "Custom":  # whose function may be absent
            jeffreys = prior["df"] is None and prior["scale"] is None
            df = 0.0 if jeffreys else prior["df"] or len(self._design.labels) + 2.0
            fit._prior_tails = PriorTails(df, flat=not prior["proper"])
        fit._versions = document["versions"]
        if document["resampled"] is not None:
            fit._positions = document["resampled"]
        return fit

    def model(self, trusted: bool, prior: Custom | None) -> Any:
        custom = self._arguments["prior"]["type"] == "Custom"
        if prior is not None:
            self._check_prior(prior)
        elif custom:
            return self._without_prior(self._restored(trusted, Weak()))
        return self._restored(trusted, prior)

    def _check_prior(self, prior: Any) -> None:
        stored = self._arguments["prior"]
        if stored["type"] != "Custom":
            raise SpecificationError(
                f"{self._path} holds its own prior, {self._printed['prior']}. Leave out prior=."
            )
        wanted = {key: stored[key] for key in ("proper", "df", "scale")}
        if not isinstance(prior, Custom) or any(describe(prior)[k] != wanted[k] for k in wanted):
            raise SpecificationError(
                f"prior must be the priors.Custom that was fitted, with the function "
                f"{stored['log_density']} and {wanted}, not {prior!r}."
            )

    def _restored(self, trusted: bool, prior: Any) -> Any:
        try:
            with _quietly(), nullcontext() if trusted else allowlist_only():
                model = self._constructor(**self._options(prior) | self._data())
        except JaxsurError as error:
            if not trusted and self._design.formulas and isinstance(error, SpecificationError):
                return self._without_formulas(
                    f"This needs the formulas of {self._path}, which were not run. If you trust "
                    "the file, use jaxsur.load(path, trusted=True) or --trusted. They were "
                    f"refused thus: {error}",
                    prior,
                )
            problem = f"building its model now fails: {str(error).rstrip('.')}"
        else:
            if (changed := self._difference(model)) is None:
                # The file lacks the columns that a formula takes away from its dot.
                kept = tuple(c for c in model._design.cautions if not c.endswith(NO_SUCH_COLUMN))
                if kept != model._design.cautions:
                    model._design = replace(model._design, cautions=kept)
                return model
            problem = f"its formulas no longer give the {changed} that were fitted"
        versions = ", ".join(" ".join(pair) for pair in self._document["versions"].items())
        reason = (
            f"{self._path} keeps its draws and summaries, but cannot predict new rows, because "
            f"{problem}. Fit the model again, or load it with the versions that made it: "
            f"{versions}."
        )
        _warn(reason, JaxsurWarning)
        return self._without_formulas(reason, prior)

    def _options(self, prior: Any) -> dict[str, Any]:
        options = dict(self._arguments)
        options["prior"] = from_plain("prior", options["prior"]) if prior is None else prior
        if "noise" in options:
            options["noise"] = from_plain("noise", options["noise"])
        return options

    def _data(self) -> dict[str, Any]:
        index = self._recipe.rows
        if self._recipe.columns is None or index is None:
            return _arrays(self._design)
        columns = {name: series(values) for name, values in self._recipe.columns.items()}
        frame = pd.DataFrame(columns, pd.RangeIndex(len(index)), copy=False)
        return {"data": mark(frame.set_axis(index), self._recipe.file)}

    def _difference(self, model: Any) -> str | None:
        """What differs between a rebuilt model's numbers and those that were fitted."""
        old, new = self._design, model._design
        if (old.labels, old.responses, old.terms) != (new.labels, new.responses, new.terms):
            return "terms"
        if not old.index.equals(new.index):
            return "rows"
        pairs = {
            "responses": (old.y, new.y),
            "weights": (old.weights, new.weights),
            "observed cells": (old.observed, new.observed),
        }
        if old.factors is not None and new.factors is not None:
            pairs["levels"] = old.factors.codes, new.factors.codes
        matrices = zip(old.labels, old.known_xs or old.xs, new.known_xs or new.xs, strict=True)
        pairs |= {f"regressors of {label!r}": (before, now) for label, before, now in matrices}
        pairs |= self._result._rebuilt_arrays(self._document, model)
        return next((name for name, pair in pairs.items() if not _close(*pair)), None)

    def _without_formulas(self, reason: str, prior: Any) -> Any:
        """The model on the stored design, which does all but evaluate a formula."""
        stored = self._document["design"]["columns_of_terms"]
        specs: Any = tuple(Absent(reason, term_indices=columns) for columns in stored)
        design = replace(self._design, response_specs=specs, regressor_specs=specs)
        model = object.__new__(self._family)
        restored = self._result._restored_attributes(self._document, design)
        vars(model).update(restored)
        taken = inspect.signature(model._prepare).parameters
        try:
            with _quietly():
                options = self._options(prior)
                model._prepare(design, **{key: options[key] for key in options if key in taken})
        except JaxsurError:  # a later release refuses the model; the draws still stand
            return self._partial(reason, _design=design, **restored)
        model._recipe = self._recipe
        return model

    def _without_prior(self, model: Any) -> Absent:
        """All that a model built under another prior has in common with the one that was fitted."""
        reason = (
            f"This needs the function of the prior {self._printed['prior']}, which a file cannot "
            "hold. Pass the same prior again: jaxsur.load(path, prior=priors.Custom(...))."
        )
        known = {
            name: getattr(model, name)
            for name in self._result._prior_free
            if name in vars(model) or isinstance(getattr(type(model), name, None), cached_property)
        }
        return self._partial(
            reason,
            _prior=Absent(reason, _describe=partial(str, self._printed["prior"])),
            _resolved=Absent(reason, coefficients=Absent(reason, normal=False)),
            **known,
        )

    def _partial(self, reason: str, **known: Any) -> Absent:
        assumptions = [tuple(pair) for pair in self._printed["assumptions"]].copy
        text = self._printed["model"]
        return Absent(reason, text, _recipe=self._recipe, _assumptions=assumptions, **known)


@contextmanager
def _quietly() -> Iterator[None]:
    """The user heard of dropped rows when the model was first built."""
    with catching_warnings, warnings.catch_warnings(action="ignore"):
        yield


def _close(old: np.ndarray | None, new: np.ndarray | None) -> bool:
    if old is None or new is None or old.shape != new.shape:
        return old is new
    if np.array_equal(old, new):
        return True
    return old.dtype != bool and bool((abs(old - new) <= _ROUNDING * abs(old).max(axis=0)).all())


def _arrays(design: Design) -> dict[str, Any]:
    """Arguments for which `from_arrays` gives this design, down to its count of dropped rows."""
    y, xs, weights = design.y, design.known_xs or design.xs, design.weights
    if design.observed is not None and design.imputable is not None:
        y, known = np.where(design.observed, y, np.nan), (design.observed | design.imputable).T
        xs = tuple(
            x if rows.all() else np.where(rows[:, None], x, np.nan)
            for x, rows in zip(xs, known, strict=True)
        )
    if design.kept is not None:
        kept = design.kept.to_numpy()

        def padded(values: np.ndarray, filler: float) -> np.ndarray:
            result = np.full_like(values, filler, shape=(len(kept), *values.shape[1:]))
            result[kept] = values
            return result

        distinct = {key: padded(x, 0) for key, x in {id(x): x for x in xs}.items()}
        y, xs = padded(y, np.nan), tuple(distinct[id(x)] for x in xs)
        if weights is not None:  # rows of weight zero do not count as dropped
            weights = padded(weights, 0)
            weights[np.flatnonzero(~kept)[: design.dropped]] = 1
    return {"y": y, "xs": xs} | ({} if weights is None else {"weights": weights})
