"""Exact, fast Bayesian systems of regression equations in JAX."""

import gc as _gc

# JAX and pandas create many lasting objects, which the collector would scan again and again.
_collecting = _gc.isenabled()
_gc.disable()
try:
    from jaxsur import datasets, kernels, noise, priors, term_structure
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
    from jaxsur.models.bvar import BVAR
    from jaxsur.models.many import fit_many
    from jaxsur.models.sem import SEM
    from jaxsur.models.sparse import SparseSUR
    from jaxsur.models.specification import from_spec
    from jaxsur.models.storage import load
    from jaxsur.models.sur import SUR
    from jaxsur.models.tvp import TVP
    from jaxsur.results.comparison.compare import compare
    from jaxsur.results.comparison.evidence import partial_bayes_factor
    from jaxsur.results.families.autoregressive_fit import AutoregressiveFit
    from jaxsur.results.families.drifting import DriftingFit
    from jaxsur.results.families.selection import SparseFit
    from jaxsur.results.families.structural import StructuralFit
    from jaxsur.results.fit import Fit
    from jaxsur.results.many import Fits
    from jaxsur.results.prediction.row_draws import Prediction
    from jaxsur.spec.files import read_table
finally:
    if _collecting:
        _gc.enable()

__all__ = [
    "BVAR",
    "SEM",
    "SUR",
    "TVP",
    "AutoregressiveFit",
    "DataError",
    "DriftingFit",
    "Fit",
    "Fits",
    "ImproperPosteriorError",
    "JaxsurError",
    "JaxsurWarning",
    "MissingDataWarning",
    "Prediction",
    "ResourceError",
    "SamplingError",
    "SamplingWarning",
    "SparseFit",
    "SparseSUR",
    "SpecificationError",
    "StructuralFit",
    "__version__",
    "compare",
    "datasets",
    "enable_compilation_cache",
    "fit_many",
    "from_spec",
    "kernels",
    "load",
    "noise",
    "partial_bayes_factor",
    "priors",
    "read_table",
    "term_structure",
]
