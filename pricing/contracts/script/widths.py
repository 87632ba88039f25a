"""How near to a switch a path must pass to stand for those on it. This is found from a few paths of the model."""

import math
from dataclasses import replace

import numpy as np

from pricing.arrays import Matrix, Vector
from pricing.contracts.script.program import Program
from pricing.contracts.script.reverse import KIND, POLE, WIDER
from pricing.contracts.script.tape import Smoothing, tape_of
from pricing.market.dividends import ALIVE
from pricing.paths import Paths

WIDEST = 0.4
"""Of a margin's spread. The bias of a digital at the money is then 0.01%."""
# Of the noise between neighbouring dates. The bias of a daily barrier is then under 0.1%.
_OF_GAP = 0.7
# Dates may all but coincide, and too narrow a width would find no path at all. So another event cuts a gap to no less
# than the first share, and no gap counts for less than the second of the time from today.
_LEAST_OF_OWN_GAP, _LEAST_SHARE = 0.1, 2e-4
# Paths with their moves this many times larger show the ties of caps and floors that few paths reach.
_STRETCH = 3.0
# Of a margin's spread: nearer than this to 0, or to another path's, is no chance but rounding.
_ROUNDING = 1e-9
# A spread can be swollen by paths that hold a placeholder, such as a low of 1e9. So it is at most this many times what
# the nearest few paths imply.
_NEAREST, _SLACK = 4, 4.0
# So many neighbouring margins tell their density to about a fifth, and the densest of all is seldom twice too dense.
_CROWD, _SLACK_OF_CROWD = 24, 2.0
# A margin's density ends at a value that many paths share, so the width stops short of it, but by at most this factor.
_MOST_CUT = 30.0
# Where branches would run more instructions than this for each of the paths' own, as for a daily counter, the widths
# are cut to fit. So many edges on a path leave little noise.
_MOST_BRANCHING = 4.0
# If an operand runs right up to 0, the least of this many is almost surely below that share of their median.
_FEW_PATHS, _NEAR_POLE = 64, 0.1


def _spreads(margins: Matrix) -> Vector:
    """For a normal margin, its deviation."""
    spreads = 1.25 * abs(margins - np.median(margins, axis=1, keepdims=True)).mean(axis=1)
    distances = np.sort(np.where(margins == 0, np.inf, abs(margins)), axis=1)
    return np.minimum(spreads, _SLACK * distances[:, _NEAREST] * margins.shape[1] / _NEAREST / 1.25)


def _nearest_atoms(margins: Matrix, units: Vector) -> Vector:
    ordered, least = np.sort(margins, axis=1), _ROUNDING * units[:, None]
    are_shared = (np.diff(ordered, axis=1) <= least) & (abs(ordered[:, 1:]) > least)
    return np.asarray(np.where(are_shared, abs(ordered[:, 1:]), np.inf).min(axis=1, initial=np.inf))


def _room_beside_crowds(margins: Matrix, share: Vector) -> Vector:
    """The widest that keeps clear of every crowd of paths, or else is fine enough for its own spread.

    The worst of a calm asset and a wild one, say, has a sharp peak in a wide density.
    """
    ordered = np.sort(np.where(margins == 0, np.nan, margins), axis=1)
    lows, highs = ordered[:, :-_CROWD], ordered[:, _CROWD:]
    spreads = (highs - lows) * margins.shape[1] / _CROWD / math.sqrt(2 * math.pi)
    allowed = np.maximum(np.maximum(lows, -highs) / WIDER, _SLACK_OF_CROWD * share[:, None] * spreads)
    return np.asarray(np.fmin.reduce(allowed, axis=1, initial=np.inf))


def _shares_of_variance(program: Program) -> Vector:
    """[call]: of the time from today, the share that lies between it and its nearest neighbour.

    What a turned switch is worth depends on its margin through those neighbours, and changes over that much noise.
    """
    times = program.times.clip(0)
    gaps, since_any = times.copy(), times - np.append(times, 0.0)[program.predecessors]
    for event in np.unique(program.events).tolist():
        own = np.diff(times[program.events == event], prepend=0.0, append=np.inf)
        gaps[program.events == event] = np.minimum(own[:-1], own[1:])
    gaps = np.clip(since_any, gaps * _LEAST_OF_OWN_GAP, gaps)
    return np.asarray(np.maximum(gaps / (times + 1e-300), _LEAST_SHARE))


def _comes_to_pole(operands: Vector) -> bool:
    """As `log(x) if x > 0` does. The slopes of single paths then have no variance, or even no mean."""
    sizes = abs(operands[np.isfinite(operands) & (operands != 0)])
    crosses = operands.min() <= 0 < operands.max()
    return bool(crosses and sizes.size and (sizes.size < _FEW_PATHS or sizes.min() < _NEAR_POLE * np.median(sizes)))


def _tied(program: Program, samples: tuple[Paths, Paths]) -> frozenset[int] | None:
    """None if the script has a jump or a pole that no switch stands for."""
    tape = tape_of(program, None)
    margins, places = np.hstack([tape.margins(paths) for paths in samples]), tape.switches[:, 1]
    are_poles = tape.code[places, KIND] == POLE
    if not tape.is_sound or any(map(_comes_to_pole, margins[are_poles])):
        return None
    margins, places = margins[~are_poles], places[~are_poles]
    spreads = _spreads(margins)
    ties = (spreads > 0) & (abs(margins) <= _ROUNDING * spreads[:, None]).any(axis=1)
    # A spot that has reached 0 can tie with a level of 0, and nothing in the script shows the way there.
    return None if ties.any() and samples[0].logs.min() < ALIVE else frozenset(places[ties].tolist())


def smoothing_for(program: Program, paths: Paths, factor: float) -> Smoothing | None:
    """With widths of `factor` times the usual. None if a reverse pass would be wrong."""
    stretched = paths.with_logs(paths.logs[:1] + _STRETCH * (paths.logs - paths.logs[:1]))
    if (tied := _tied(program, (paths, stretched))) is None:
        return None
    tape = tape_of(program, tied)
    margins, far = tape.margins(paths), tape.margins(stretched)
    units = np.where((own := _spreads(margins)) > 0, own, _spreads(far) / _STRETCH)
    # However wide a spot's spread, its density bends within the distance from the level to 0.
    rooms = np.minimum(far.max(axis=1, initial=0.0), -far.min(axis=1, initial=0.0)) / 2
    rooms = np.minimum(np.where(rooms > 0, rooms, np.inf), _nearest_atoms(margins, units))
    shares = factor * np.minimum(_OF_GAP * np.sqrt(_shares_of_variance(program)), WIDEST)[tape.switches[:, 0]]
    widths = np.minimum(rooms / WIDER, _room_beside_crowds(margins, shares))
    found = Smoothing(np.clip(widths, shares * units / _MOST_CUT, shares * units), units, tied)
    return replace(found, widths=found.widths / max(tape.branching(paths, found) / _MOST_BRANCHING, 1.0))
