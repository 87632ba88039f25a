"""How much a script can pay, and how fast that grows with the spots, found on made-up paths.

An error bar allows for paths too rare to have come up, and needs to know what such a path might pay. Half of the runs
here decide every comparison at random, so that they also reach arms whose conditions no made-up path meets.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from pricing.arrays import Vector
from pricing.contracts.script import instructions as ops
from pricing.contracts.script.program import Program, Sample

# The paths come in three kinds, and a scrambled comparison has nine chances. A dear program gets one path for each of
# the 27 pairs.
_PATHS, _FEWEST_PATHS, _ROWS = 126, 27, 16
# Spots move by up to these factors: one that any market may see, and two beyond every strike and cap.
_ORDINARY, _FAR, _FARTHER = 2.0, 1e3, 1e5
# A payoff that grows more slowly than this power of the spot, such as its log, has no tail to speak of.
_LEAST_POWER = 0.4
# `_REACH` deviations are beyond any sample. They move a spot by a factor of `_MOST_MOVE` at most, since a wide tail has
# a separate allowance.
_REACH, _MOST_MOVE = 6.0, 20.0


@dataclass(frozen=True)
class Stress:
    size: float
    """About the most that a path pays; 0 if no made-up path paid."""
    power: float
    """The power of the spot, or of its inverse, with which the payoff grows far out; 0 if the payoff has a cap."""


def _made_up(program: Program, factor: float) -> Sample:
    """Return paths whose spots move by up to `factor`.

    A third of the paths move all assets alike and steadily, a third move each asset its own way, and the rest zigzag.
    """
    generator, assets = np.random.default_rng(0), program.anchors.size
    count = _FEWEST_PATHS if program.is_dear else _PATHS
    steady = np.broadcast_to(np.linspace(-1, 1, count // 3), (_ROWS, assets, count // 3))
    apart = np.broadcast_to(generator.uniform(-1, 1, (assets, count // 3)), steady.shape)
    ramp = np.sqrt(np.linspace(0, 1, _ROWS))[:, None, None]
    moves = ramp * np.concatenate([steady, apart, generator.uniform(-1, 1, steady.shape)], axis=2)
    spots = program.anchors[:, None] * factor**moves
    rows = np.ceil((_ROWS - 1) * program.times.clip(0) / (program.times.max(initial=0) or 1)).astype(np.int64)
    return program.made_up(spots, rows.clip(0, _ROWS - 1))


def _paid(program: Program, factor: float, mode: int) -> Vector:
    paid = program.total(sample := _made_up(program, factor), mode)
    if not program.side:
        return paid
    # A policy may miss an offer that hindsight takes, so the larger of the two counts.
    declined = program.total(sample, mode, chosen=np.zeros(paid.size))
    return np.where(abs(declined) > abs(paid), declined, paid)


def _most_paid(program: Program, factor: float) -> float:
    return float(np.nan_to_num(np.abs([_paid(program, factor, mode) for mode in (ops.LENIENT, ops.SCRAMBLED)])).max())


@lru_cache(maxsize=32)
def past_a_kink(program: Program, deviation: float) -> float:
    """Return what a path adds, on average, if it passes a kink so far out that no other path has.

    From a kink z deviations out to the reach R the payoff moves by R - z times its slope, and a normal tail lies about
    1 / z beyond z. So the path adds 1 / (z (R - z)) of that move, which is under 1 / R for z from 1.3 to 4.7.
    """
    with np.errstate(all="ignore"):
        paid = _paid(program, math.exp(min(_REACH * deviation, math.log(_MOST_MOVE))), ops.LENIENT)
    steady = paid[: 2 * paid.size // 3]  # a zigzag that wide is far less likely still
    steady = steady[np.isfinite(steady)]
    return float(np.ptp(steady)) / _REACH if steady.size else 0.0


@lru_cache(maxsize=32)
def stress(program: Program) -> Stress:
    with np.errstate(all="ignore"):
        ordinary, far, farther = (_most_paid(program, factor) for factor in (_ORDINARY, _FAR, _FARTHER))
    power = (math.log(farther) - math.log(far)) / math.log(_FARTHER / _FAR) if far and farther else 0.0
    power = power if power > _LEAST_POWER else 0.0
    # What pays only far out is scaled back to ordinary spots.
    return Stress(ordinary or far * (_ORDINARY / _FAR) ** power, power)


def ranges_of_finals(program: Program) -> Vector:
    """Return, for each final figure that is random, about the most by which it can differ between two paths."""
    sample = _made_up(program, _ORDINARY)
    with np.errstate(all="ignore"):
        finals = np.hstack([program.cash_flows(sample, mode=mode).finals for mode in (ops.LENIENT, ops.SCRAMBLED)])
        return np.asarray(np.ptp(finals, axis=1))
