"""How near to a switch a path must pass to stand for the paths on the switch. A few paths of the model decide this."""

import math

import numpy as np

from pricing.arrays import Cube, Matrix, Vector
from pricing.contracts.script import ramps
from pricing.contracts.script.branches import POLE, WIDER
from pricing.contracts.script.instructions import KIND
from pricing.contracts.script.program import Program
from pricing.contracts.script.tape import Smoothing, Tape, tape_of
from pricing.market.dividends import ALIVE
from pricing.paths import Paths

# A width is at most this share of its margin's spread. The bias of a digital at the money is then 0.01%.
_WIDEST = 0.4
# Sobol points leave next to no noise in the conditions of a single date, so a skewed margin's bias would show, and this
# smaller share is used. Under a random variance they leave much noise, and the usual width serves better.
_WIDEST_ON_ONE_DATE = 0.2
# A width is at most this share of the noise between neighbouring dates. A daily barrier's bias is then under 0.1%.
_OF_GAP = 0.7
# Dates may all but coincide, and too narrow a width would find no path at all. So another event cuts an event's gap to
# no less than the first share of it, and no gap counts for less than the second share of the time from today.
_LEAST_OF_EVENT_GAP, _LEAST_SHARE = 0.1, 2e-4
# Paths with their moves this many times larger show the ties of caps and floors that few paths reach.
_STRETCH = 3.0
# A margin that many paths share is a tie if it is within this share of its spread from 0, as in `>= cap - 1e-9`.
_TIE = 1e-4
# A spread can be swollen by paths that hold a placeholder, such as a low of 1e9. So a spread is at most `_SLACK` times
# what the `_NEAREST` paths to the switch imply.
_NEAREST, _SLACK = 4, 4.0
# `_CROWD` neighbouring margins tell their density to about a fifth, and the densest crowd is seldom twice too dense.
_CROWD, _SLACK_OF_CROWD = 24, 2.0
# A width is cut by at most this factor to keep clear of a peak or an end of its margin's density.
_MOST_CUT = 30.0
# Where branches would run more instructions than this for each that the paths run, as for a daily counter, the widths
# are cut to fit. So many edges on a path leave little noise.
_MOST_BRANCHING = 4.0
# If an operand runs right up to 0, the least of `_FEW_PATHS` values is almost surely below `_NEAR_POLE` times their
# median.
_FEW_PATHS, _NEAR_POLE = 64, 0.1


class _Margins:
    """The sorted margins [switch, path] of a sample. An atom is a value that several paths share, such as a cap's."""

    def __init__(self, margins: Matrix) -> None:
        ordered = np.sort(margins, axis=1)
        repeats = np.pad(ordered[:, 1:] == ordered[:, :-1], ((0, 0), (1, 1)))
        are_atoms = repeats[:, 1:] | repeats[:, :-1] | (ordered == 0)
        self._count, self._atoms = margins.shape[1], np.where(are_atoms, abs(ordered), np.inf)
        self._others = np.sort(np.where(are_atoms, np.nan, ordered), axis=1)
        deviations = 1.25 * abs(ordered - ordered[:, self._count // 2, None]).mean(axis=1)
        nearest = np.sort(abs(self._others), axis=1)[:, _NEAREST]
        self.spreads: Vector = np.fmin(deviations, _SLACK * nearest * self._count / _NEAREST / 1.25)
        """[switch]: the margin's spread, which for a normal margin is its standard deviation."""
        # However wide a spot's spread, its density bends within the distance from the level to 0.
        reaches = np.minimum(ordered[:, -1], -ordered[:, 0])
        self.reaches: Vector = np.where(reaches > _TIE * self.spreads, reaches, np.inf)
        """[switch]: how far the margins reach on the shorter side of 0, or infinity if they lie on one side only."""

    def has_ties(self, spreads: Vector) -> Vector:
        return np.asarray((self._atoms < _TIE * spreads[:, None]).any(axis=1))

    def nearest_atoms(self, spreads: Vector) -> Vector:
        """Return the distance from 0 to each switch's nearest atom that is not a tie."""
        return np.asarray(np.where(self._atoms < _TIE * spreads[:, None], np.inf, self._atoms).min(axis=1))

    def widths_beside_crowds(self, shares: Vector) -> Vector:
        """Return the largest widths that keep clear of every crowd of paths, or else are these shares of its spread.

        The worst of a calm asset and a wild one, say, has a sharp peak in a wide density.
        """
        lows, highs = self._others[:, :-_CROWD], self._others[:, _CROWD:]
        spreads = (highs - lows) * self._count / _CROWD / math.sqrt(2 * math.pi)
        allowed = np.maximum(np.maximum(lows, -highs) / WIDER, _SLACK_OF_CROWD * shares[:, None] * spreads)
        return np.asarray(np.fmin.reduce(allowed, axis=1, initial=np.inf))


def _units(near: _Margins, far: _Margins) -> Vector:
    return np.where(near.spreads > 0, near.spreads, far.spreads / _STRETCH)


def _shares_of_variance(program: Program) -> Vector:
    """Return, for each occurrence, the gap to its nearest neighbour as a share of its time from today.

    What a turned switch is worth depends on its margin through those neighbours, and changes over that much noise.
    """
    times = program.times.clip(0)
    gaps, since_any = times.copy(), times - np.append(times, 0.0)[program.predecessors]
    for event in np.unique(program.events).tolist():
        event_gaps = np.diff(times[program.events == event], prepend=0.0, append=np.inf)
        gaps[program.events == event] = np.minimum(event_gaps[:-1], event_gaps[1:])
    gaps = np.clip(since_any, gaps * _LEAST_OF_EVENT_GAP, gaps)
    return np.asarray(np.maximum(gaps / (times + 1e-300), _LEAST_SHARE))


def _distances_to_other_levels(margins: Matrix, dates: Vector) -> Vector:
    """Return how far each switch's margin is from 0 where another level of the same series and date is met.

    What a turned switch is worth can jump there, and a width that spans a jump has a bias that no wider width shows.
    """
    means, deviations = margins.mean(axis=1), margins.std(axis=1)
    # Margins of one series differ only by a shift and a factor, so any path has the same standard score in them all.
    scores = (margins[:, 0] - means) / deviations
    heights = np.sign(scores) * means / deviations
    keys = np.nan_to_num(np.column_stack([dates, abs(scores).round(8), (heights / _TIE).round() * _TIE]))
    levels, places = np.unique(keys, axis=0, return_inverse=True)
    are_of_one_series = (levels[1:, :2] == levels[:-1, :2]).all(axis=1)
    gaps = np.where(are_of_one_series, np.diff(levels[:, 2]), np.inf)
    nearest = np.minimum(np.append(gaps, np.inf), np.append(np.inf, gaps))[places.ravel()]
    return np.where(deviations > 0, nearest * deviations, np.inf)


def _comes_to_pole(operands: Vector) -> bool:
    """Whether the operand runs right up to a pole at 0, as in `log(x) if x > 0`.

    The slopes of single paths then have no variance, or even no mean.
    """
    sizes = abs(operands[np.isfinite(operands) & (operands != 0)])
    crosses = operands.min() <= 0 < operands.max()
    return bool(crosses and sizes.size and (sizes.size < _FEW_PATHS or sizes.min() < _NEAR_POLE * np.median(sizes)))


def _has_ramp(tape: Tape, samples: tuple[Paths, Paths]) -> bool:
    def evaluate(logs: Cube) -> tuple[Matrix, Vector]:
        margins, values = tape.margins_and_values(samples[0].on_straight_steps(logs))
        return margins[tape.code[tape.switches[:, 1], KIND] != POLE], values

    return any(ramps.has_ramp(evaluate, paths.logs) for paths in samples)


def _tied(program: Program, samples: tuple[Paths, Paths]) -> frozenset[int] | None:
    """Return the places of the tied comparisons, or None if there is a jump or a pole that no switch stands for."""
    tape = tape_of(program, None)
    margins, places = [tape.margins_and_values(paths)[0] for paths in samples], tape.switches[:, 1]
    are_poles = tape.code[places, KIND] == POLE
    if not tape.is_sound or any(map(_comes_to_pole, np.hstack(margins)[are_poles])) or _has_ramp(tape, samples):
        return None
    near, far = (_Margins(sample_margins[~are_poles]) for sample_margins in margins)
    ties = near.has_ties(units := _units(near, far)) | far.has_ties(units)
    # A spot that has reached 0 can tie with a level of 0, and nothing in the script shows the way there.
    return None if ties.any() and samples[0].logs.min() < ALIVE else frozenset(places[~are_poles][ties].tolist())


def smoothing_for(program: Program, paths: Paths, factor: float) -> Smoothing | None:
    """Return a smoothing with widths of `factor` times the usual, or None if a reverse pass would be wrong."""
    samples = paths, paths.with_logs(paths.logs[:1] + _STRETCH * (paths.logs - paths.logs[:1]))
    if (tied := _tied(program, samples)) is None or not (tape := tape_of(program, tied)).is_sound:
        return None
    margins = [tape.margins_and_values(sample)[0] for sample in samples]
    near, far = map(_Margins, margins)
    dates = program.times[tape.switches[:, 0]]
    widest = _WIDEST_ON_ONE_DATE if np.unique(dates).size == 1 and paths.states is None else _WIDEST
    shares = factor * np.minimum(_OF_GAP * np.sqrt(_shares_of_variance(program)), widest)[tape.switches[:, 0]]
    units = _units(near, far)
    usual, clear = shares * units, np.minimum(near.nearest_atoms(units), far.nearest_atoms(units)) / WIDER
    if np.any(clear < usual / _MOST_CUT):  # too near to keep clear of, and too far to be a tie
        return None
    beside_levels = _distances_to_other_levels(margins[0], dates)
    limits = clear, far.reaches / 2 / WIDER, near.widths_beside_crowds(shares), beside_levels
    widths = np.min(limits, axis=0).clip(usual / _MOST_CUT, usual)
    covered = np.bincount(tape.switches[:, 1], widths / (units + 1e-300)).astype(float)  # of nothing, it is int
    smoothing = Smoothing(widths, units, tied, float(covered[covered > 0].min(initial=_WIDEST)))
    return smoothing.narrowed(max(tape.branching(paths, smoothing) / _MOST_BRANCHING, 1.0))
