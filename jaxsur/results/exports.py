"""A fit as HTML, LaTeX, CSV and JSON."""

from jaxsur.results.draws import Draws


class Exports(Draws):
    """A fit as HTML, LaTeX, CSV and JSON."""
