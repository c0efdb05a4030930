"""Former names."""

from jaxsur.results.comparison.evidence import Evidence as SerialEvidence
from jaxsur.results.comparison.evidence import require_dynamics

__all__ = ["SerialEvidence", "require_dynamics"]
