"""What the bounds need from an approximate solution. The bounds hold however poor the approximation is."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pricing.arrays import Matrix, Vector
from pricing.methods.exercise.stages import State


class Approximation(Protocol):
    def continuation(self, stage: int, state: State, payoff: Vector) -> tuple[Vector, Matrix]:
        """Return the value of holding on, and a memo [k, path] for `increment`. The last stage is never passed."""

    def increment(self, stage: int, memo: Matrix, state: State, normals: Matrix) -> Vector:
        """Return the move of the option's value over the step into `stage`. Given the memo, its mean must be 0."""


@dataclass(frozen=True)
class PolicyAndMartingale:
    """One approximation decides when to exercise, and another gives the martingale."""

    policy: Approximation
    martingale: Approximation

    def continuation(self, stage: int, state: State, payoff: Vector) -> tuple[Vector, Matrix]:
        return self.policy.continuation(stage, state, payoff)[0], self.martingale.continuation(stage, state, payoff)[1]

    def increment(self, stage: int, memo: Matrix, state: State, normals: Matrix) -> Vector:
        return self.martingale.increment(stage, memo, state, normals)


class HoldToExpiry:
    """Stands in for a policy in a random tree, whose step bias is measured on the option held to expiry."""

    def continuation(self, stage: int, state: State, payoff: Vector) -> tuple[Vector, Matrix]:
        return payoff + np.inf, np.zeros((0, state.count))

    def increment(self, stage: int, memo: Matrix, state: State, normals: Matrix) -> Vector:
        return np.zeros(state.count)
