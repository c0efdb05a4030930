"""The result of selecting variables."""

from jaxsur.results.fit import Fit


class SparseFit(Fit):
    """Draws over models and their parameters, as returned by `SparseSUR.fit`."""
