"""A fit as a netCDF file."""
