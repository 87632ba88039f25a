"""How much a script can pay, and how fast that grows with the spots, found on made-up paths.

An error bar allows for paths too rare to have come up, and needs to know what one might pay. Half of the runs here
decide every comparison at random, so that they also reach arms whose conditions no made-up path meets.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from pricing.contracts.script import instructions as ops
from pricing.contracts.script.program import Program

_PATHS, _ROWS = 126, 16
# Spots move by up to these factors: one that any market may see, and two beyond every strike and cap.
_ORDINARY, _FAR, _FARTHER = 2.0, 1e3, 1e5
# A payoff that grows more slowly than this power of the spot, such as its log, has no tail to speak of.
_LEAST_POWER = 0.4


@dataclass(frozen=True)
class Stress:
    size: float
    """About the most that a path pays; 0 if none here paid."""
    power: float
    """Of the spot, or of its inverse, with which the payoff grows far out; 0 if it has a cap."""


def _most_paid(program: Program, factor: float) -> float:
    """A third of the paths move all assets alike and steadily, a third each its own way, and the rest zigzag."""
    generator, assets = np.random.default_rng(0), program.anchors.size
    steady = np.broadcast_to(np.linspace(-1, 1, _PATHS // 3), (_ROWS, assets, _PATHS // 3))
    apart = np.broadcast_to(generator.uniform(-1, 1, (assets, _PATHS // 3)), steady.shape)
    ramp = np.sqrt(np.linspace(0, 1, _ROWS))[:, None, None]
    moves = ramp * np.concatenate([steady, apart, generator.uniform(-1, 1, steady.shape)], axis=2)
    spots = np.ascontiguousarray(program.anchors[:, None] * factor**moves)
    rows = np.ceil((_ROWS - 1) * program.times.clip(0) / (program.times.max(initial=0) or 1)).astype(np.int64)
    each = spots, False, rows.clip(0, _ROWS - 1), np.ones(rows.size)
    paid = [program.run(*each, mode, np.array([[0, 1]]), 2)[0] for mode in (ops.LENIENT, ops.SCRAMBLED)]
    return float(np.nan_to_num(np.abs(paid)).max())


@lru_cache(maxsize=32)
def stress(program: Program) -> Stress:
    with np.errstate(all="ignore"):
        ordinary, far, farther = (_most_paid(program, factor) for factor in (_ORDINARY, _FAR, _FARTHER))
    power = (math.log(farther) - math.log(far)) / math.log(_FARTHER / _FAR) if far and farther else 0.0
    power = power if power > _LEAST_POWER else 0.0
    # What pays only far out is scaled back to ordinary spots.
    return Stress(ordinary or far * (_ORDINARY / _FAR) ** power, power)
