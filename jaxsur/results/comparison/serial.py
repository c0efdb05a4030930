"""Former names."""

from jaxsur.results.checks import unit_root_cautions
from jaxsur.results.comparison.evidence import Evidence as SerialEvidence
from jaxsur.results.comparison.evidence import require_dynamics

__all__ = ["SerialEvidence", "require_dynamics", "unit_root_cautions"]
