"""Pure array functions, safe under `jax.jit` and `jax.vmap`.

Each takes its key first and follows the dtype of its inputs, so float64 needs
`jax.enable_x64`. Products have full precision on a GPU too.
A kernel never raises on bad values: its result is NaN, as its docstring says.
"""

from jaxsur.kernels._kalman import StateEstimates, StateSpace, ffbs, kalman_filter, kalman_smoother
from jaxsur.kernels._metropolis import MetropolisStep, metropolis_hastings
from jaxsur.kernels._poly_t import poly_t, poly_t_log_density
from jaxsur.kernels._recursion import (
    RecursiveDraw,
    omega_from_recursion,
    recursion_from_omega,
    recursive_design,
    recursive_step,
)
from jaxsur.kernels._variates import (
    gamma,
    inverse_gamma,
    inverse_wishart,
    multivariate_normal,
    normal,
    wishart,
)
from jaxsur.kernels._weights import effective_sample_size, importance_weights

__all__ = [
    "MetropolisStep",
    "RecursiveDraw",
    "StateEstimates",
    "StateSpace",
    "effective_sample_size",
    "ffbs",
    "gamma",
    "importance_weights",
    "inverse_gamma",
    "inverse_wishart",
    "kalman_filter",
    "kalman_smoother",
    "metropolis_hastings",
    "multivariate_normal",
    "normal",
    "omega_from_recursion",
    "poly_t",
    "poly_t_log_density",
    "recursion_from_omega",
    "recursive_design",
    "recursive_step",
    "wishart",
]
