"""The plots and tables of a fit whose coefficients drift."""

from jaxsur.results.fit import Fit


class DriftingViews(Fit):
    """The base of `DriftingFit` that declares what its plots and its report show."""

    _coefficients_title = "Coefficients in the last period"
    _coefficients_note = "Coefficients are those of the last period."
    _rows_are_periods = True
