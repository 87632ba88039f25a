"""Jumps that a script makes without a comparison, as by a call spread one cent wide.

Too few paths land on such a ramp to show its slope, so ramps are looked for along lines from one path to another.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from pricing.arrays import Cube, Matrix, Vector
from pricing.contracts.script import instructions as ops
from pricing.contracts.script.program import Program

_LINES, _POINTS = 16, 64
_SHARES = np.linspace(0, 1, _POINTS)
# The paths that are evaluated at once hold at most this many numbers, which is 16 MB.
_MOST_NUMBERS = 2_000_000
# A change from one point to the next is looked into if it exceeds the first number times the changes two points away on
# both sides, plus the second number times the range of all values.
_SUDDEN, _NOTICED = 6.0, 0.002
# A sudden change is divided into `_POINTS` points again, and is a jump if this share of it lies between two of them.
# The ramp is then narrower than about a 2,000th of the line, which is a few thousandths of a deviation, and a first
# sample may have no path on it.
_CONCENTRATED = 0.45
# Made-up paths move by up to `_MOVE` in the log, at each of `_ROWS` times.
_MOVE, _ROWS = 0.5, 8

Evaluate = Callable[[Cube], tuple[Matrix, Vector]]
"""A function from logs [row, asset, path] to the comparisons' margins [comparison, path] and the paths' values."""


def _points(starts: Cube, ends: Cube, shares: Vector) -> Cube:
    """Return the points at these shares of the way along the lines."""
    return np.asarray(starts + (ends - starts) * shares)


def _changes(evaluate: Evaluate, starts: Cube, ends: Cube) -> tuple[Matrix, float]:
    """Return the size of the value's change to the next point [line, point], and the range of all values.

    A change is NaN where a comparison changes its outcome too.
    """
    values, switches, together = [], [], max(_MOST_NUMBERS // (starts[..., 0].size * _POINTS), 1)
    for first in range(0, starts.shape[2], together):
        start, end = (logs[:, :, first : first + together, None] for logs in (starts, ends))
        margins, on_lines = evaluate(_points(start, end, _SHARES).reshape(*starts.shape[:2], -1))
        values.append(np.nan_to_num(on_lines).reshape(-1, _POINTS))
        switches.append(np.diff(np.sign(margins).reshape(len(margins), *values[-1].shape)).any(axis=0))
    by_line = np.vstack(values)
    extent = float(np.ptp(by_line) + 1e-6 * abs(by_line).max())
    return np.where(np.vstack(switches), np.nan, abs(np.diff(by_line))), extent


def has_ramp(evaluate: Evaluate, logs: Cube) -> bool:
    """Whether the value has a ramp on the lines from the first few of these paths to the last few."""
    starts, ends = logs[:, :, :_LINES], logs[:, :, -_LINES:]
    changes, extent = _changes(evaluate, starts, ends)
    padded = np.pad(changes, ((0, 0), (2, 2)), "edge")
    is_sudden = changes > _SUDDEN * np.fmax(padded[:, :-4], padded[:, 4:]) + _NOTICED * extent
    lines, places = (indices[: 2 * _LINES] for indices in np.nonzero(is_sudden))
    if not lines.size:
        return False
    before, after = (_points(starts[:, :, lines], ends[:, :, lines], _SHARES[at]) for at in (places, places + 1))
    closer = np.nan_to_num(_changes(evaluate, before, after)[0])
    return bool(np.any(closer.max(axis=1) > _CONCENTRATED * changes[lines, places]))


@lru_cache(maxsize=32)
def has_ramp_near_today(program: Program) -> bool:
    """Whether a script without comparisons has a ramp on made-up paths. One too dear to search is taken to have one."""
    if program.is_dear:
        return True
    moves = np.random.default_rng(0).uniform(-_MOVE, _MOVE, (_ROWS, program.anchors.size, 2 * _LINES))
    moves[:, :, ::2], moves[0] = moves[-1, :1, ::2], 0.0  # half of them move all assets alike and then stay
    rows = np.ceil((_ROWS - 1) * program.times.clip(0) / (program.times.max(initial=0) or 1)).astype(np.int64)

    def evaluate(logs: Cube) -> tuple[Matrix, Vector]:
        sample = program.made_up(program.anchors[:, None] * np.exp(logs), rows.clip(0, _ROWS - 1))
        return np.zeros((0, logs.shape[2])), program.total(sample, ops.LENIENT)

    with np.errstate(all="ignore"):
        return has_ramp(evaluate, moves)
