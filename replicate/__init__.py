"""The tables and figures of the papers that jaxsur follows, rebuilt."""

from replicate._notebook import show

__all__ = ["show"]
