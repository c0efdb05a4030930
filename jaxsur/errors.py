"""The errors and warnings that jaxsur raises."""

import difflib
import os
import sys
import warnings
from collections.abc import Iterable
from types import FrameType


class JaxsurError(ValueError):
    """Bad input. The message names the cause and the remedy."""


class DataError(JaxsurError):
    """The data cannot be used as they are."""


class SpecificationError(JaxsurError):
    """A formula, prior, restriction or option is not valid."""


class ImproperPosteriorError(JaxsurError):
    """The posterior does not integrate, so there is nothing to sample."""


class SamplingError(JaxsurError):
    """The sampler could not produce usable draws."""


class ResourceError(JaxsurError):
    """The request does not fit in memory."""


class JaxsurWarning(UserWarning):
    """Doubtful output."""


class MissingDataWarning(JaxsurWarning):
    """Rows were dropped."""


class SamplingWarning(JaxsurWarning):
    """Weights are degenerate, chains have not converged or a moment may not exist."""


def _warn(message: str, category: type[JaxsurWarning]) -> None:
    """Warn, pointing at the first frame outside this package."""
    package = os.path.dirname(__file__) + os.sep
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def _suggest(name: object, known: Iterable[object], noun: str = "names") -> str:
    """A sentence that offers the nearest of the `known` names, or else lists them."""
    names = [str(item) for item in known]
    if close := difflib.get_close_matches(str(name), names, n=1):
        return f"Did you mean {close[0]!r}?"
    more = f" and {len(names) - 12} more" if len(names) > 12 else ""
    return f"The {noun} are {', '.join(map(repr, names[:12]))}{more}."
