"""Exact, fast Bayesian systems of regression equations in JAX."""

from jaxsur import datasets, kernels, noise, priors
from jaxsur._cache import enable_compilation_cache
from jaxsur._version import __version__
from jaxsur.errors import (
    DataError,
    ImproperPosteriorError,
    JaxsurError,
    JaxsurWarning,
    MissingDataWarning,
    ResourceError,
    SamplingError,
    SamplingWarning,
    SpecificationError,
)
from jaxsur.models.sur import SUR
from jaxsur.results.fit import Fit

__all__ = [
    "SUR",
    "DataError",
    "Fit",
    "ImproperPosteriorError",
    "JaxsurError",
    "JaxsurWarning",
    "MissingDataWarning",
    "ResourceError",
    "SamplingError",
    "SamplingWarning",
    "SpecificationError",
    "__version__",
    "datasets",
    "enable_compilation_cache",
    "kernels",
    "noise",
    "priors",
]
