"""Jumps that a script makes without a comparison, as by a call spread one cent wide.

Too few paths land on such a ramp to show its slope, so it is looked for along lines from one path to another.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from pricing.arrays import Cube, Matrix, Vector
from pricing.contracts.script import instructions as ops
from pricing.contracts.script.program import Program, Sample

_LINES, _POINTS = 16, 64
# A change from one point to the next is looked into if it is this many times those two points away on both sides, and
# this share of the range of all values.
_SUDDEN, _NOTICED = 6.0, 0.002
# It is a jump if this share of it then lies between two of as many points again. The ramp is narrower than about a
# 2,000th of the line, which is a few thousandths of a deviation, and a first sample may have no path on it.
_CONCENTRATED = 0.45
# Made-up paths move by up to this in the log, at so many times.
_MOVE, _ROWS = 0.5, 8

Evaluate = Callable[[Cube], tuple[Matrix, Vector]]
"""From logs [row, asset, path] to the margins of the comparisons [comparison, path], and the values."""


def _changes(evaluate: Evaluate, starts: Cube, ends: Cube) -> tuple[Cube, Matrix, float]:
    """The points of the lines; [line, point], the change to the next unless a comparison changes too; and the range."""
    points = starts[..., None] + (ends - starts)[..., None] * np.linspace(0, 1, _POINTS)
    margins, values = evaluate(logs := points.reshape(*starts.shape[:2], -1))
    by_line = np.nan_to_num(values).reshape(-1, _POINTS)
    switches = np.diff(np.sign(margins).reshape(len(margins), *by_line.shape)).any(axis=0)
    return logs, np.where(switches, np.nan, abs(np.diff(by_line))), float(np.ptp(by_line) + 1e-6 * abs(by_line).max())


def has_ramp(evaluate: Evaluate, logs: Cube) -> bool:
    """On lines from the first of these paths to the last."""
    points, changes, extent = _changes(evaluate, logs[:, :, :_LINES], logs[:, :, -_LINES:])
    padded = np.pad(changes, ((0, 0), (2, 2)), "edge")
    lines, places = np.nonzero(changes > _SUDDEN * np.fmax(padded[:, :-4], padded[:, 4:]) + _NOTICED * extent)
    if not (first := (lines * _POINTS + places)[: 2 * _LINES]).size:
        return False
    closer = np.nan_to_num(_changes(evaluate, points[:, :, first], points[:, :, first + 1])[1])
    return bool(np.any(closer.max(axis=1) > _CONCENTRATED * changes[lines, places][: first.size]))


@lru_cache(maxsize=32)
def has_ramp_near_today(program: Program) -> bool:
    """Of a script without comparisons, on made-up paths."""
    moves = np.random.default_rng(0).uniform(-_MOVE, _MOVE, (_ROWS, program.anchors.size, 2 * _LINES))
    moves[:, :, ::2], moves[0] = moves[-1, :1, ::2], 0.0  # half of them move all assets alike and then stay
    rows = np.ceil((_ROWS - 1) * program.times.clip(0) / (program.times.max(initial=0) or 1)).astype(np.int64)

    def evaluate(logs: Cube) -> tuple[Matrix, Vector]:
        spots = np.ascontiguousarray(program.anchors[:, None] * np.exp(logs))
        sample = Sample(spots, rows.clip(0, _ROWS - 1), np.ones((rows.size, 1)))
        return np.zeros((0, logs.shape[2])), program.total(sample, ops.LENIENT)

    with np.errstate(all="ignore"):
        return has_ramp(evaluate, moves)
