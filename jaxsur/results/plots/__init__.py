"""Plots of a fit."""

from jaxsur.results.draws import Draws


class Plots(Draws):
    """Plots of a fit."""
