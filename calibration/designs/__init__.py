"""The designs. Their references use NumPy and SciPy, and nothing of jaxsur's."""

from calibration.designs import (
    autoregression,
    dynamic,
    large,
    one_equation,
    selection,
    simultaneous,
    two_equations,
    wrong_errors,
)

# The longest come first, so that the workers finish together.
DESIGNS = [
    *simultaneous.DESIGNS,
    *large.DESIGNS,
    *two_equations.DESIGNS,
    *one_equation.DESIGNS,
    *wrong_errors.DESIGNS,
    *autoregression.DESIGNS,
    *dynamic.DESIGNS,
    *selection.DESIGNS,
]
