"""Paths to learn from, kept at every stage."""

from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np

from pricing.arrays import Matrix
from pricing.estimation.simulation import power_of_two
from pricing.methods.exercise.stages import Stages, State
from pricing.sampling.sampler import Sampler

SCATTER = 0.2
"""Paths start scattered by this share of the deviation at expiry, so that the first fits hold when a spot is bumped."""
_MOST_NORMALS_AT_ONCE, _FEWEST_AT_ONCE = 1 << 21, 64


@dataclass(frozen=True)
class Scattered:
    states: list[State]
    factors: list[Matrix]
    """The `stage_normals` of the step into each stage, if it has any."""

    def __add__(self, other: "Scattered") -> "Scattered":
        factors = [np.hstack(pair) for pair in zip(self.factors, other.factors, strict=True)]
        return Scattered(list(map(add, self.states, other.states)), factors)


def numbers_a_path(stages: Stages) -> int:
    program = stages.problem.program
    return stages.last * (stages.problem.assets + stages.factors + (program.lasting if program else 0))


def _walked(stages: Stages, normals: Matrix, scatter: float) -> Scattered:
    moves = scatter * stages.remaining_deviation(0) * normals[stages.offsets[-1] :]
    walked = Scattered([stages.starting_at(np.log(stages.model.spots)[:, None] + moves)], [np.zeros((0, 0))])
    for stage in range(1, stages.last + 1):
        walked.states.append(stages.step(stage, walked.states[-1], step_normals := stages.normals_of(stage, normals)))
        walked.factors.append(
            stages.stage_normals(stage, step_normals).copy() if step_normals.size else np.zeros((0, 0))
        )
    return walked


def scattered(stages: Stages, seed: int, stream: int, paths: range, scatter: float = SCATTER) -> Scattered:
    """Simulate these `paths` from spots scattered around today's, and keep their states at every stage."""
    sampler = Sampler("pseudo", seed, stream, dimension := stages.offsets[-1] + stages.problem.assets)
    size = power_of_two(
        _MOST_NORMALS_AT_ONCE / max(dimension, 4 * max(stages.brownian_counts)), _FEWEST_AT_ONCE, _MOST_NORMALS_AT_ONCE
    )
    normals = (sampler.normals(first, min(size, paths.stop - first)) for first in paths[::size])
    return reduce(add, (_walked(stages, batch, scatter) for batch in normals))
