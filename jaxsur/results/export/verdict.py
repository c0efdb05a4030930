"""Former names."""

from jaxsur.results.checks import listed as checks

__all__ = ["checks"]
