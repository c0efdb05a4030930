"""A model described by plain data: a spec file, a mapping like it, or the command's flags."""

import inspect
import os
import re
from collections.abc import Callable, Mapping, Sized
from contextlib import nullcontext
from typing import Any

from jaxsur import noise
from jaxsur.errors import SpecificationError, _suggest
from jaxsur.models._bootstrap import Bootstraps
from jaxsur.models.registry import FAMILIES
from jaxsur.priors._plain import from_plain
from jaxsur.spec.allowlist import LONGEST_FORMULA, allowlist_only
from jaxsur.spec.arguments import choice
from jaxsur.spec.formulas import clean_name, parse
from jaxsur.spec.table import Table
from jaxsur.spec.toml import check_plain, read_toml

MOST_EQUATIONS = 2_000
HIGHEST_NOISE_ORDER = 1_000
_VERSION = 1
COMMAND_TABLES = ("read", "shocks", "given")  # which are no part of the model
_OWN_KEYS = ("version", "model", "equations", "entity", "fit", "bootstrap", *COMMAND_TABLES)
_FROM_FIT = ("draws", "seed", "progress", "devices", "threads")  # defaults for the bootstrap
BOOTSTRAP_KEYS = (*_FROM_FIT, "method", "cluster")


def from_spec(spec: str | os.PathLike[str] | Mapping[str, Any], data: Any) -> Any:
    """The model that a TOML spec file, or a mapping of the same form, describes for `data`.

    Its formulas may call only an allowlist of transforms. Its `fit`, `bootstrap`, `read`, `shocks`
    and `given` tables are for the command line: those arguments are the caller's to give.

    >>> jaxsur.from_spec({"equations": ["consump ~ income", "price ~ trend"]}, data).labels
    ('consump', 'price')
    """
    if not isinstance(spec, str | os.PathLike | Mapping):
        raise SpecificationError(f"A spec is a path or a mapping, not a {type(spec).__name__}.")
    return Specification(spec if isinstance(spec, Mapping) else read_toml(spec)).build(data)


def keywords(function: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    """The optional parameters of a constructor or a method."""
    parameters = inspect.signature(function).parameters
    return {name: each for name, each in parameters.items() if each.default is not each.empty}


def _model_keys(model: Any) -> dict[str, inspect.Parameter]:
    """The arguments of a model's class that a spec passes on by name."""
    parameters = inspect.signature(model).parameters
    return {name: each for name, each in parameters.items() if name not in ("equations", "data")}


class Specification:
    """Settings, checked as far as they can be without data.

    Only `trusted` formulas may leave the allowlist. `spelling` is how messages refer to keys.
    `fit_options` are for the model's `fit` or, if the spec `bootstraps`, for its `bootstrap`.
    """

    def __init__(
        self,
        settings: Mapping[str, Any],
        *,
        trusted: bool = False,
        spelling: Mapping[str, str] | None = None,
    ) -> None:
        check_plain(settings, "spec")
        self.settings = {key: value for key, value in settings.items() if value is not None}
        self._trusted, self._spelling = trusted, spelling or {}
        if (version := self.settings.get("version", _VERSION)) != _VERSION:
            raise SpecificationError(
                f"The spec has version {version!r}, but this jaxsur reads {_VERSION}. Upgrade it."
            )
        options = {key: value for key, value in self.settings.items() if key not in _OWN_KEYS}
        fit = self.settings.get("fit", {})
        if not isinstance(fit, Mapping):
            raise SpecificationError("'fit' must be a table: [fit], then lines like draws = 1000.")
        self.fit_options = dict(fit)
        models = {name: _model_keys(row.model) for name, row in FAMILIES.items()}
        fits = {name: keywords(row.model.fit) for name, row in FAMILIES.items()}
        self._top_keys = {*_OWN_KEYS, *(key for keys in models.values() for key in keys)}
        self._fit_keys = {key for keys in fits.values() for key in keys}
        self._takers = {key: self._find(key, options[key], models, "The spec") for key in options}
        self._takers |= {key: self._find(key, fit[key], fits, "[fit]") for key in fit}
        self.bootstraps = "bootstrap" in self.settings
        if self.bootstraps:
            self.fit_options = {key: fit[key] for key in _FROM_FIT if key in fit}
            self.fit_options |= _bootstrap_options(self.settings["bootstrap"])
            able = [name for name, row in FAMILIES.items() if issubclass(row.model, Bootstraps)]
            self._takers["bootstrap"] = able
        # `groups` must not turn simultaneous equations into a SUR unasked.
        implied = [own[0] for key, own in self._takers.items() if len(own) == 1 and key != "groups"]
        self._family = implied[0] if implied else None
        if "model" in self.settings:
            name = str(self.settings["model"]).lower()
            classes = {row.model.__name__.lower(): key for key, row in FAMILIES.items()}
            self._family = choice("model", classes.get(name, name), FAMILIES)
        self._equations, self.entity = self._read_equations(), self.settings.get("entity")
        self._check_panel()
        if "prior" in options:
            options["prior"] = from_plain("prior", options["prior"])
        if "noise" in options:
            options["noise"] = errors = _noise(options["noise"], self._spell("noise"))
            if isinstance(errors, noise.VAR | noise.VMA) and errors.order > HIGHEST_NOISE_ORDER:
                raise SpecificationError(f"The noise's order is at most {HIGHEST_NOISE_ORDER:,}.")
        self._options = options
        if self._family:
            self._check_family(self._family)

    def build(self, data: Any) -> Any:
        with nullcontext() if self._trusted else allowlist_only():
            family = self._family or self._infer_family(data)
            self._check_family(family)
            model = FAMILIES[family].model
            if self.entity is not None:
                formula = self._formulas()[0]
                return model.from_panel(formula, data, entity=self.entity, **self._options)
            equations = {"equations": self._equations} if self._equations else {}
            return model(data=data, **equations, **self._options)

    def with_prior(self, name: str) -> "Specification":
        settings = self.settings | {"prior": name}
        return Specification(settings, trusted=self._trusted, spelling=self._spelling)

    def _spell(self, key: str) -> str:
        return self._spelling.get(key, repr(key))

    def _find(
        self, key: str, value: Any, known: Mapping[str, Mapping[str, Any]], where: str
    ) -> list[str]:
        """The families that take a key, whose value must be of the kind that they declare."""
        takers = [name for name, keys in known.items() if key in keys]
        if not takers:
            here = self._fit_keys if where == "[fit]" else self._top_keys
            hint = _suggest(key[:60], sorted(here), "keys")
            if key in self._fit_keys | self._top_keys:
                hint = f"Put it {'under [fit]' if key in self._fit_keys else 'above all tables'}."
            elif key == "cluster":
                hint = "Put it under [bootstrap]."
            raise SpecificationError(f"{where} has no key {key[:60]!r}. {hint}")
        declared = known[takers[0]][key].annotation
        # Python would take "false" for true.
        if declared in (bool, bool | None) and not isinstance(value, bool):
            raise SpecificationError(f"{key!r} must be true or false, not {value!r}.")
        if declared in (str, str | None) and not isinstance(value, str):
            raise SpecificationError(f"{key!r} must be text in quotes, not {value!r}.")
        if "Iterable[str]" in str(declared):
            labelled = isinstance(value, Mapping) and "Mapping" in str(declared)
            self._check_texts(key, self._under_labels(key, value) if labelled else value)
        return takers

    def _under_labels(self, key: str, table: Mapping[str, Any], sign: str = "") -> list[Any]:
        """A table's values. TOML puts a plain key that follows a table into that table."""
        for label, text in table.items():
            if label in self._top_keys and not (isinstance(text, str) and sign in text):
                raise SpecificationError(f"{label!r} is under [{key}]. Put it above all tables.")
        return [*table.values()]

    def _check_texts(self, key: str, value: Any) -> None:
        for text in value if isinstance(value, list | tuple) else [value]:
            if not isinstance(text, str):
                raise SpecificationError(f"{key!r} must be text or a list of texts, not {text!r}.")
            if len(text) > LONGEST_FORMULA and not self._trusted:
                raise SpecificationError(
                    f"An entry of {key!r} is longer than {LONGEST_FORMULA:,} characters."
                )

    def _read_equations(self) -> Any:
        equations = self.settings.get("equations")
        if self._family and not FAMILIES[self._family].takes_equations:
            if equations:
                raise SpecificationError(
                    f"Model {self._family} takes no {self._spell('equations')}. Leave them out."
                )
            series = self.settings.get("variables")
            self._check_count(series if isinstance(series, list | tuple | Mapping) else ())
            return []
        if not equations:
            raise SpecificationError('The spec needs equations, such as equations = ["y ~ x"].')
        if not isinstance(equations, Mapping):
            self._check_texts("equations", equations)
            equations = [equations] if isinstance(equations, str) else list(equations)
        else:
            self._check_texts("equations", self._under_labels("equations", equations, "~"))
        self._check_count(equations)
        return equations

    def _check_count(self, equations: Sized) -> None:
        if len(equations) > MOST_EQUATIONS and not self._trusted:
            raise SpecificationError(f"A spec may have at most {MOST_EQUATIONS:,} equations.")

    def _formulas(self) -> list[str]:
        equations = self._equations
        return list(equations.values() if isinstance(equations, Mapping) else equations)

    def _check_panel(self) -> None:
        if self.entity is None:
            return
        entity = self._spell("entity")
        if not isinstance(self.entity, str):
            raise SpecificationError(f"{entity} must name a column, not {self.entity!r}.")
        if "time" not in self.settings:
            raise SpecificationError(f"A panel needs both {entity} and {self._spell('time')}.")
        if len(self._equations) > 1:
            one = self._spelling.get("equations", "equation")
            raise SpecificationError(
                f"With {entity}, give one {one}: each entity gets that formula."
            )

    def _check_family(self, family: str) -> None:
        for key, takers in self._takers.items():
            if family not in takers:
                model = self._spelling.get("model", "model")
                raise SpecificationError(
                    f"{self._spell(key)} is for {model} {' or '.join(takers)}, not {family}."
                )
        if self.entity is not None and "from_panel" not in FAMILIES[family].class_methods:
            raise SpecificationError(
                f"Model {family} takes no {self._spell('entity')}. Give wide data."
            )
        if self.entity is not None:
            taken = inspect.signature(FAMILIES[family].model.from_panel).parameters
            for key in ("absorb", "groups"):
                if key in self.settings and key not in taken:
                    raise SpecificationError(
                        f"{self._spell('entity')} gives each entity an equation of its own, so it "
                        f"takes no {self._spell(key)}. For one equation with an effect for each "
                        "entity, name that column there instead."
                    )
        for key, parameter in _model_keys(FAMILIES[family].model).items():
            if parameter.default is parameter.empty and key not in self.settings:
                raise SpecificationError(f"Model {family} needs {self._spell(key)}. Give it.")

    def _infer_family(self, data: Any) -> str:
        """Simultaneous if there are instruments, or one equation explains another's regressor."""
        formulas = self._formulas()
        if any(formula.count("~") > 1 for formula in formulas):
            return "sem"
        if len(formulas) == 1:
            return "sur"
        table = Table(data)
        parsed = [
            parse(formula, table, f"Equation {label!r}")
            for label, formula in zip(self._equations, formulas, strict=True)
        ]
        responses = {equation.response_name for equation in parsed}
        regressors = {clean_name(str(term)) for each in parsed for term in each.regressors.terms}
        return "sem" if responses & regressors else "sur"


def _bootstrap_options(table: Any) -> dict[str, Any]:
    if not isinstance(table, Mapping):
        raise SpecificationError(
            "'bootstrap' must be a table: [bootstrap], then any lines like cluster = \"firm\"."
        )
    for key, value in table.items():
        if key not in BOOTSTRAP_KEYS:
            hint = _suggest(key[:60], BOOTSTRAP_KEYS, "keys")
            raise SpecificationError(f"[bootstrap] has no key {key[:60]!r}. {hint}")
        if key in ("cluster", "method") and not isinstance(value, str):
            raise SpecificationError(f"{key!r} must be one name in quotes, not {value!r}.")
    return dict(table)


def _noise(value: Any, key: str) -> Any:
    """An error model from its table, or from a short form such as "t:5"."""
    if not isinstance(value, str):
        return from_plain("noise", value)
    name, _, number = value.lower().partition(":")
    if name == "normal" and not number:
        return noise.Normal()
    if name in ("t", "studentt") and re.fullmatch(r"(\d+\.?\d*)?", number):
        return noise.StudentT(float(number) if number else None)
    if name in ("var", "vma") and re.fullmatch(r"\d{0,9}", number):
        return getattr(noise, name.upper())(int(number or 1))
    raise SpecificationError(
        f"{key} must be normal, t, var or vma, perhaps with a number as in t:5, not {value!r}."
    )
