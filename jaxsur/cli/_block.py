"""Fit one block of a batch's members, and give each one's outcome as plain data."""

import math
import re
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from jaxsur.cli._members import Member
from jaxsur.errors import JaxsurError, JaxsurWarning, ResourceError, SpecificationError
from jaxsur.models.many import fit_many
from jaxsur.models.specification import Specification, keywords

# A wrong value of an option is the command's error, not that of each member in turn.
_BAD_OPTION = re.compile(
    r"Unknown (method|start|dtype|devices|points) |(keep|target_ess|max_draws) must"
)


def fit_block(
    specification: Specification, members: Sequence[Member], run_seed: int
) -> list[dict[str, Any]]:
    results: dict[str, dict[str, Any]] = {}
    models = {}
    for member in members:
        result = {"key": member.key, "seed": member.seed(run_seed), "warnings": [], "error": ""}
        results[member.name] = result
        if (model := _attempt(result, partial(build, specification, member))) is not None:
            models[member.name] = model
    options = specification.fit_options | {"progress": False}
    options.pop("seed", None)
    seeds, alone = [results[name]["seed"] for name in models], specification.bootstraps
    fits = {} if alone else _fit_together(models, seeds, options)
    for name, model in models.items():
        result = results[name]
        draw = partial(model.bootstrap if alone else model.fit, seed=result["seed"], **options)
        _attempt(result, partial(_describe, result, model, fits.get(name), draw))
    return list(results.values())


def build(specification: Specification, member: Member) -> Any:
    return specification.build(member.data())


def _fit_together(
    models: dict[str, Any], seeds: list[int], options: dict[str, Any]
) -> dict[Any, Any]:
    """Each model's fit or error; nothing, if an option is one that only `fit` takes."""
    if not models:
        return {}
    defaults = keywords(next(iter(models.values())).fit)
    chosen = {key: value for key, value in options.items() if value != defaults[key].default}
    draws = chosen.pop("draws", defaults["draws"].default)
    if not chosen.keys() <= keywords(fit_many).keys():
        return {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", JaxsurWarning)  # each fit keeps its own
        try:
            fits = fit_many(models, draws, seed=seeds, **chosen)
        except ResourceError as error:
            raise ResourceError(f"{error} A smaller --block-size needs less memory.") from None
    return dict(zip(models, fits, strict=True)) | dict(fits.errors)


def _describe(result: dict[str, Any], model: Any, fit: Any, draw: Callable[[], Any]) -> None:
    if isinstance(fit, Exception):
        raise fit
    if fit is None:
        fit = draw()
    summary = fit.summary()
    result["warnings"] += map(str, fit.warnings)
    result |= {"method": fit.method, "rows": len(model._design.y), "columns": [*summary.columns]}
    result["summary"] = [
        [name, *("" if math.isnan(value) else repr(value) for value in row)]
        for name, row in zip(summary.index, summary.to_numpy(float).tolist(), strict=True)
    ]


def _attempt(result: dict[str, Any], step: Callable[[], Any]) -> Any:
    """Run a step for one member, whose result takes its warnings and its error."""
    value = None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", JaxsurWarning)
        try:
            value = step()
        except Exception as error:
            if isinstance(error, SpecificationError) and _BAD_OPTION.match(str(error)):
                raise
            kind = "" if isinstance(error, JaxsurError) else f"{type(error).__name__}: "
            result["error"] = " ".join(f"{kind}{error}".splitlines())
    own = [str(each.message) for each in caught if issubclass(each.category, JaxsurWarning)]
    result["warnings"] = list(dict.fromkeys([*result["warnings"], *own]))
    return value
