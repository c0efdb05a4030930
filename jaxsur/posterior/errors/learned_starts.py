"""Starts for errors under the learned prior on Ω, from those of the errors that they wrap."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxsur.kernels._elementary import split
from jaxsur.posterior.errors.learned_covariance import LearnedErrors, LearnedState
from jaxsur.posterior.errors.normal import NormalErrors


class LearnedStarts(NamedTuple):
    """`OwnParameters` and `NearlyNormal`. At the hyperparameters' guess the two nearly agree."""

    learned: LearnedErrors

    def as_normal(self) -> NormalErrors:
        errors = self.learned.errors
        return errors if isinstance(errors, NormalErrors) else errors.as_normal()

    def own_near(self, delta: np.ndarray) -> np.ndarray:
        errors = self.learned.errors
        if isinstance(errors, NormalErrors):
            return self.learned.guess
        return np.append(np.zeros(self._count), errors.own_near(delta))

    def joint_starts(self, delta: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        errors = self.learned.errors
        starts = [] if isinstance(errors, NormalErrors) else errors.joint_starts(delta)
        return [(at, np.append(np.zeros(self._count), own)) for at, own in starts]

    def state_at(self, key: Array, delta: Array, own: Array) -> LearnedState:
        learned, errors = self.learned, self.learned.errors
        hyper = learned.coordinates.transform(own[: self._count])[0]
        if isinstance(errors, NormalErrors):
            first_key, second_key = split(key, 2)
            state = LearnedState(hyper, errors.start(first_key, delta))
            return learned.update(second_key, delta, state)
        parameters: Any = learned.log_density(delta, own)[1]
        return LearnedState(hyper, errors.state_given(key, delta, parameters))

    @property
    def _count(self) -> int:
        """Of the hyperparameters."""
        return len(self.learned.guess) - len(self.learned.errors.guess)
