"""Former names."""

from jaxsur.runtime.convergence import efficiency

__all__ = ["efficiency"]
