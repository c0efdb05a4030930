"""A fit as one netCDF file. `jaxsur.models.storage` reads what is written here."""

import copy
import os
import platform
from collections.abc import Mapping
from functools import cached_property
from importlib import metadata
from typing import Any

from jaxsur._version import __version__
from jaxsur.results.draws import Draws
from jaxsur.results.storage import netcdf, parts
from jaxsur.results.storage.recipe import Recipe
from jaxsur.spec.design import Design

_LIBRARIES = ("jax", "numpy", "scipy", "pandas", "formulaic", "numpyro")


class Saving(Draws):
    """A fit as one netCDF file."""

    # The model's attributes that stay valid when a saved prior's function is not given again.
    _prior_free: tuple[str, ...] = ("_design", "_data", "_noise", "_restrictions")

    @property
    def model(self) -> Any:
        """The model that was fitted."""
        model: Any = self._model
        return model._whole()

    @property
    def specification(self) -> dict[str, Any]:
        """The model's "constructor", its "arguments" but for the data, and the "columns" read."""
        recipe = self._recipe
        return {
            "constructor": recipe.constructor,
            "arguments": copy.deepcopy(recipe.plain_arguments()),
            "columns": list(recipe.columns or ()),
        }

    @property
    def versions(self) -> dict[str, str]:
        """The versions of jaxsur, Python and the libraries that made the fit."""
        return dict(self._versions)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one netCDF file, which `jaxsur.load` restores and `arviz.from_netcdf` opens.

        It holds the columns of the data that the model reads. A file that is there already is
        replaced only once the new one is complete.
        """
        netcdf.write(path, self._saved_posterior(), self._saved_document())

    @property
    def _recipe(self) -> Recipe:
        model: Any = self._model
        recipe: Recipe = model._recipe
        return recipe

    @cached_property
    def _versions(self) -> dict[str, str]:
        libraries = {name: metadata.version(name) for name in _LIBRARIES}
        return {"jaxsur": __version__, "python": platform.python_version(), **libraries}

    def _saved_posterior(self) -> netcdf.Posterior:
        attributes = {
            "inference_library": "jaxsur",
            "inference_library_version": self._versions["jaxsur"],
            "method": self.method,
            "seed": str(self.seed),
            "prior": self._prior,
            "model": repr(self._model),
        }
        if self.warnings:
            attributes["warnings"] = " ".join(self.warnings)
        chosen = None if self._equal_weights else self._positions
        if chosen is not None:
            attributes["resampled"] = "From weighted draws: ArviZ overstates their ESS."
        axes = {block.key: block.axes for block in self._blocks}
        chains = self._sample.chains or 1
        return netcdf.Posterior(self._sample.values, chosen, chains, axes, attributes)

    def _saved_document(self) -> dict[str, Any]:
        model, recipe = self._model, self._recipe
        columns = {name: getattr(v, "array", v) for name, v in (recipe.columns or {}).items()}
        return {
            "versions": self._versions,
            "constructor": recipe.constructor,
            "arguments": recipe.plain_arguments(),
            "data": None if recipe.columns is None else {"columns": columns, "index": recipe.rows},
            **({} if recipe.file is None else {"data_file": recipe.file}),
            "design": parts.write_design(self._design),
            "structure": None,
            "printed": {
                "model": repr(model),
                "prior": self._prior,
                "assumptions": [list(pair) for pair in model._assumptions()],
                "reason": self._reason,
            },
            "method": self.method,
            "seed": self.seed,
            "warnings": list(self.warnings),
            "parameters": [parts.write_block(block) for block in self._blocks],
            "moment_orders": self._orders,
            "sample": parts.write_sample(self._sample),
            "resampled": None if self._equal_weights else self._positions,
            **self._family_document(),
        }

    def _family_document(self) -> dict[str, Any]:
        """The keys that a family adds to the document: what its model derives from formulas."""
        return {}

    @staticmethod
    def _restored_attributes(document: Mapping[str, Any], design: Design) -> dict[str, Any]:
        """The model's attributes from those keys, for when its formulas cannot be run."""
        return {}

    @staticmethod
    def _rebuilt_arrays(document: Mapping[str, Any], model: Any) -> dict[str, tuple[Any, Any]]:
        """By name, what those keys hold and what a rebuilt model has. The two must agree."""
        return {}
