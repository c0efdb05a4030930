"""A fit as one netCDF file."""

from jaxsur.results.draws import Draws


class Saving(Draws):
    """A fit as one netCDF file."""
