"""Ando and Zellner's (2010) prior: δ | λ ~ N(mean, (D P D)⁻¹), D = diag(√λ_j), λ_j ~ gamma.

With q_ij = (δ_i - mean_i)' P_ij (δ_j - mean_j) and c_j = shape_j + p_j / 2,

    p(δ, log λ) ∝ ∏ λ_j^c_j · exp(-Σ rate_j λ_j - Σ √(λ_i λ_j) q_ij / 2).

Without cross blocks, λ_j | δ is Gamma(c_j, rate_j + q_jj / 2), and so λ integrates out.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsur.kernels._elementary import log, open_uniform, split
from jaxsur.kernels._metropolis import accept, metropolis_hastings
from jaxsur.kernels._small import sum_first
from jaxsur.kernels._variates import gamma, gamma_candidate, log_mean_acceptance, normal
from jaxsur.posterior.conditional import Conditional
from jaxsur.posterior.standardise import Arrays, trailing

_MODE_ITERATIONS = 10


class ShrinkageState(NamedTuple):
    lambdas: Array  # (m,)
    accepted: Array  # the share of the last sweep's Metropolis proposals


class ShrinkagePrior(NamedTuple):
    mean: Array  # (K,)
    root: Array  # (K, K): root' root = P
    precision: Array  # (K, K): P
    inverse_root: Array  # (K, K): for prior draws
    selector: Array  # (m, K): one where coefficient k belongs to equation j
    shape: Array  # (m,)
    rate: Array  # (m,)
    concentration: Array  # (m,): c
    log_constant: Array  # of p(δ, log λ)
    log_gamma: Array  # Σ log Γ(c_j)
    log_acceptance: Array  # of the m gamma candidates together
    # With cross blocks, log λ = location + hyper / √c, so that hyper is near a standard normal.
    location: Arrays | None
    proposal: Array | None  # (2,): the shape and scale of an inverse gamma proposal for λ

    @classmethod
    def build(
        cls,
        mean: np.ndarray,
        root: np.ndarray,
        equations: np.ndarray,
        shape: np.ndarray,
        rate: np.ndarray,
        proposal: np.ndarray | None = None,
    ) -> "ShrinkagePrior":
        selector = (equations == np.arange(len(shape))[:, None]).astype(float)
        concentration = shape + selector.sum(axis=1) / 2
        constant = np.linalg.slogdet(root)[1] - len(mean) / 2 * math.log(2 * math.pi)
        constant += shape @ np.log(rate) - sum(map(math.lgamma, shape))
        fields = (
            *(mean, root, root.T @ root, np.linalg.inv(root), selector, shape, rate, concentration),
            np.float64(constant),
            np.float64(sum(map(math.lgamma, concentration))),
            np.float64(sum(map(log_mean_acceptance, concentration))),
            None,
            proposal,
        )
        prior = cls._make(fields)
        if not root[equations != equations[:, None]].any():
            return prior
        delta = np.zeros(len(mean))
        for _ in range(_MODE_ITERATIONS):  # under a likelihood that is a standard normal
            gradient, precision = prior.curvature(delta)
            delta = delta + np.linalg.solve(precision + np.eye(len(mean)), gradient - delta)
        return prior._replace(location=np.log(prior._conditional_mode(delta)))

    @property
    def guess(self) -> np.ndarray:
        return np.zeros(0 if self.location is None else len(self.shape))

    @property
    def normal(self) -> bool:
        return False

    def log_density(self, delta: Array, hyper: Array) -> Array:
        concentration = trailing(self.concentration, delta)
        if self.location is None:
            integrals = sum_first(concentration * log(self._rates(delta)))
            return self.log_constant + self.log_gamma - integrals
        logs = self._log_lambdas(hyper)
        return self._log_joint(delta, logs) - jnp.log(self.concentration).sum() / 2

    def complete(self, key: Array, delta: Array, hyper: Array, weighted: bool) -> dict[str, Array]:
        if self.location is not None:
            return {"lambda": jnp.exp(self._log_lambdas(hyper))}
        rates, concentration = self._rates(delta), trailing(self.concentration, delta)
        if not weighted:
            return {"lambda": gamma(key, concentration, rates.shape) / rates}
        z = normal(key, rates.shape, rates.dtype)
        gammas, log_acceptance = gamma_candidate(z, concentration)
        log_weight = sum_first(log_acceptance) - self.log_acceptance
        return {"lambda": gammas / rates, "log_weight": log_weight}

    def curvature(self, delta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        roots = np.sqrt(self._conditional_mode(delta)) @ np.asarray(self.selector)
        precision = roots[:, None] * np.asarray(self.precision) * roots
        return precision @ (np.asarray(self.mean) - delta), precision

    def profile(self, delta: np.ndarray) -> tuple[float, np.ndarray]:
        """With log λ at its mode given δ. The Hessian is exact if there are no cross blocks."""
        concentration, gradient = np.asarray(self.concentration), self.curvature(delta)[0]
        by_equation = np.asarray(self.selector) * gradient
        height = concentration @ np.log(self._conditional_mode(delta))
        return float(height), by_equation.T / concentration @ by_equation

    def mode_starts(self) -> np.ndarray:
        """The centre, where λ is largest. Least squares is where it is smallest."""
        return np.asarray(self.mean)[None]

    def own_near(self, delta: np.ndarray) -> np.ndarray:
        if self.location is None:
            return self.guess
        logs = np.log(self._conditional_mode(delta))
        return np.asarray((logs - self.location) * np.sqrt(self.concentration))

    def joint_starts(self, delta: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        return []

    def state_at(self, key: Array, delta: Array, own: Array) -> ShrinkageState:
        if self.location is None:
            lambdas = gamma(key, self.concentration) / self._rates(delta)
        else:
            lambdas = jnp.exp(self._log_lambdas(own))
        return ShrinkageState(lambdas, jnp.ones((), delta.dtype))

    def funnel(self) -> None:
        return None

    def start(self, key: Array, delta: Array) -> ShrinkageState:
        if self.proposal is not None:
            lambdas = self._propose(key)
        else:
            rates = self.rate + jnp.diag(self._quadratic_forms(delta)) / 2
            lambdas = gamma(key, self.concentration) / rates
        return ShrinkageState(lambdas, jnp.ones((), delta.dtype))

    def step(
        self, key: Array, delta: Array, state: ShrinkageState, likelihood: Conditional
    ) -> tuple[Array, ShrinkageState]:
        delta_key, key = split(key, 2)
        roots = jnp.sqrt(state.lambdas) @ self.selector
        precision = roots[:, None] * self.precision * roots
        delta = likelihood.draw(delta_key, delta, precision, precision @ self.mean)
        if self.proposal is not None:
            return delta, self._all_at_once(key, delta, state.lambdas)
        if self.location is not None:
            return delta, self._one_by_one(key, delta, state.lambdas)
        return delta, state._replace(lambdas=gamma(key, self.concentration) / self._rates(delta))

    def report(self, state: ShrinkageState) -> dict[str, Array]:
        if self.location is None and self.proposal is None:
            return {"lambda": state.lambdas}
        return {"lambda": state.lambdas, "_acceptance": state.accepted}

    def draw_normal(self, key: Array) -> tuple[Array, Array, dict[str, Array]]:
        lambdas = gamma(key, self.shape) / self.rate
        roots = jnp.sqrt(lambdas) @ self.selector
        return self.mean, self.inverse_root / roots[:, None], {"lambda": lambdas}

    def _rates(self, delta: Array) -> Array:
        """rate_j + q_jj / 2, where there are no cross blocks."""
        white = self.root @ (delta - trailing(self.mean, delta))
        return trailing(self.rate, delta) + self.selector @ white**2 / 2

    def _quadratic_forms(self, delta: Array) -> Array:
        """q, (m, m)."""
        white = (self.selector * (delta - self.mean)) @ self.root.T
        return white @ white.T

    def _log_lambdas(self, hyper: Array) -> Array:
        assert self.location is not None
        widths = 1 / jnp.sqrt(self.concentration)
        return trailing(self.location, hyper) + trailing(widths, hyper) * hyper

    def _log_joint(self, delta: Array, logs: Array) -> Array:
        """log p(δ, log λ)."""
        roots = jnp.exp(logs / 2)
        white = self.root @ (self.selector.T @ roots * (delta - trailing(self.mean, delta)))
        terms = trailing(self.concentration, logs) * logs - trailing(self.rate, logs) * roots**2
        return self.log_constant + sum_first(terms) - sum_first(white**2) / 2

    def _conditional_mode(self, delta: np.ndarray) -> np.ndarray:
        """In NumPy: λ at the mode of log λ given δ, by coordinate ascent and a common factor."""
        concentration, rate = np.asarray(self.concentration), np.asarray(self.rate)
        white = (np.asarray(self.selector) * (delta - self.mean)) @ np.asarray(self.root).T
        forms = white @ white.T
        own = rate + np.diag(forms) / 2
        cross, roots = forms - np.diag(np.diag(forms)), np.sqrt(concentration / own)
        for _ in range(_MODE_ITERATIONS if cross.any() else 0):
            for j, c in enumerate(concentration):
                b = cross[j] @ roots
                roots[j] = 4 * c / (b + np.sqrt(b**2 + 16 * c * own[j]))
            roots *= np.sqrt(concentration.sum() / (own @ roots**2 + roots @ cross @ roots / 2))
        return np.asarray(roots**2)

    def _one_by_one(self, key: Array, delta: Array, lambdas: Array) -> ShrinkageState:
        """Metropolis for each log √λ_j, from a t₄ at its conditional mode; then a common factor.

        With r = √λ_j, the conditional of log r is r^(2c) exp(-a r² - b r). The factor has a gamma
        conditional (Liu and Sabatti 2000), and moves along the ridge that strong cross blocks make.
        """
        uniform_key, gamma_key = split(key, 2)
        m, forms = len(lambdas), self._quadratic_forms(delta)
        own, cross = self.rate + jnp.diag(forms) / 2, forms * (1 - jnp.eye(m))
        uniforms = open_uniform(uniform_key, (2, m), delta.dtype)

        def update(roots: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
            j, c, a, others, t, uniform = row
            b = others @ roots
            mode = 4 * c / (b + jnp.sqrt(b**2 + 16 * c * a))
            width = 1 / jnp.sqrt(2 * c + 2 * a * mode**2)

            def log_weight(t: Array) -> Array:
                root = mode * jnp.exp(width * t)
                return 2 * c * width * t - root * (a * root + b) + 2.5 * jnp.log1p(t**2 / 4)

            log_ratio = log_weight(t) - log_weight(jnp.log(roots[j] / mode) / width)
            root, accepted = accept(uniform, log_ratio, mode * jnp.exp(width * t), roots[j])
            return roots.at[j].set(root), accepted

        candidates = _t4_quantile(uniforms[0])
        rows = (jnp.arange(m), self.concentration, own, cross, candidates, uniforms[1])
        roots, accepted = lax.scan(update, jnp.sqrt(lambdas), rows)
        rate = self.rate @ roots**2 + roots @ forms @ roots / 2
        factor = gamma(gamma_key, self.concentration.sum()) / rate
        return ShrinkageState(factor * roots**2, accepted.mean(dtype=delta.dtype))

    def _propose(self, key: Array) -> Array:
        assert self.proposal is not None
        return self.proposal[1] / gamma(key, self.proposal[0], self.shape.shape)

    def _all_at_once(self, key: Array, delta: Array, lambdas: Array) -> ShrinkageState:
        """The independence step of Ando and Zellner's section 5.1."""
        assert self.proposal is not None
        shape, scale = self.proposal

        def log_weight(values: Array) -> Array:
            logs = jnp.log(values)
            return self._log_joint(delta, logs) + jnp.sum(shape * logs + scale / values)

        step = metropolis_hastings(key, lambdas, log_weight, lambda key, _: self._propose(key))
        return ShrinkageState(step.position, step.accepted.astype(delta.dtype))


def _t4_quantile(p: Array) -> Array:
    """The quantile of Student's t with four degrees of freedom (Shaw 2006)."""
    sine = 2 * jnp.sin(jnp.arcsin(2 * p - 1) / 3)
    return 2 * sine / jnp.sqrt(1 - sine**2)
