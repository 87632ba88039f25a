"""What the bounds ask of an approximate solution. They hold however poor it is."""

from dataclasses import dataclass
from typing import Protocol

from pricing.arrays import Matrix, Vector
from pricing.methods.exercise.stages import State


class Guide(Protocol):
    def look(self, stage: int, state: State, payoff: Vector) -> tuple[Vector, Matrix]:
        """The value of holding on, and a memo [k, path] for `increment`. Not asked of the last stage."""

    def increment(self, stage: int, memo: Matrix, state: State, normals: Matrix) -> Vector:
        """The move of the option's value over the step into `stage`. Given the memo, its mean must be 0."""


@dataclass(frozen=True)
class Guides:
    """One guide may decide when to exercise while another gives the martingale."""

    policy: Guide
    martingale: Guide

    def look(self, stage: int, state: State, payoff: Vector) -> tuple[Vector, Matrix]:
        holding, memo = self.policy.look(stage, state, payoff)
        return holding, memo if self.martingale is self.policy else self.martingale.look(stage, state, payoff)[1]

    def increment(self, stage: int, memo: Matrix, state: State, normals: Matrix) -> Vector:
        return self.martingale.increment(stage, memo, state, normals)
