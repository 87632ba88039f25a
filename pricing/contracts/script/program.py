"""A compiled script, and running it on paths."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pricing.arrays import Array, Cube, IndexMatrix, Indices, Matrix, Vector
from pricing.contracts.script import instructions as ops
from pricing.contracts.script.block import not_a_number
from pricing.contracts.script.syntax import parse
from pricing.errors import RequestError, refuse
from pricing.paths import Paths

# For one path, as timed on one core with AVX-512.
_NANOSECONDS = {ops.SPOT: 1.0, ops.EXP: 1.0, ops.LOG: 1.2, ops.POWER: 20.0, ops.MODULO: 10.0, ops.FLOOR_DIVIDE: 10.0}
_OTHER_NANOSECONDS = 0.3
_NO_PIECES = np.zeros((0, 0), np.int64)


@dataclass(frozen=True, eq=False)
class Program:
    """A call is one event on one date. Many calls may share a span of the code."""

    code: IndexMatrix
    constants: Vector
    registers: int
    lasting: int
    """How many of them, at the end, hold the state."""
    alive: int
    """The one among those that is 0 once a path has stopped, or -1."""
    spans: IndexMatrix
    """[call, first | last]. The next six fields are by call too."""
    own_constants: Indices
    events: Indices
    times: Vector
    payment_times: Vector
    pays: Array
    stops: Array
    is_settled: bool
    """Whether it reads no spot after today's."""
    has_jumps: bool
    can_blur: bool
    """Whether it compares levels with numbers, and does nothing with the outcomes but choose, add and multiply."""
    anchors: Vector
    """The spots today, before any shift."""
    texts: tuple[str, ...]
    sources: tuple[tuple[int, Any], ...]
    """Each instruction's event, and its node in that event's tree."""

    @cached_property
    def paying_times(self) -> Vector:
        return np.unique(self.payment_times[self.pays])

    @cached_property
    def stopping_times(self) -> Vector:
        return np.unique(self.times[self.stops])

    @property
    def flow_count(self) -> int:
        return int(self.paying_times.size + self.stopping_times.size)

    @cached_property
    def predecessors(self) -> Indices:
        """For each call, the last on an earlier date that is of its own event or may pay or stop; or else -1."""
        own, found, times = dict[int, int](), [], self.times.tolist()
        decisive = np.append(-1, np.flatnonzero(self.pays | self.stops))
        before = decisive[np.searchsorted(self.times[decisive[1:]], times)].tolist()
        for call, event in enumerate(self.events.tolist()):
            found.append(max(own.get(event, -1), before[call]))
            own[event] = call
        return np.array(found, np.int64)

    @cached_property
    def nanoseconds(self) -> float:
        costs = np.cumsum([0.0, *(_NANOSECONDS.get(op, _OTHER_NANOSECONDS) for op in self.code[:, 0].tolist())])
        return float(np.diff(costs[self.spans]).sum())

    @cached_property
    def _anchors(self) -> Matrix:
        return np.array([self.anchors, np.log(self.anchors)])

    def payoff(self, paths: Paths, widths: Vector | None = None) -> Vector:
        """With `widths` [call], each comparison of a level is spread over so much of its log to each side."""
        return self._on_paths(paths, np.array([[0, 1]]), 2, widths)[0]

    def cash_flows(self, paths: Paths) -> tuple[Matrix, Matrix]:
        """Present values [paying time, path], and 1 where it stops [stopping time, path]."""
        paying = self.paying_times.size
        places = (
            np.searchsorted(self.paying_times, self.payment_times),
            paying + np.searchsorted(self.stopping_times, self.times),
        )
        found = self._on_paths(paths, np.column_stack(places), self.flow_count, None)
        return found[:paying], found[paying:]

    def until(self, time: float) -> "Program":
        """Without the calls after this date."""
        by_call = ("spans", "own_constants", "events", "times", "payment_times", "pays", "stops")
        return replace(self, **{name: getattr(self, name)[self.times <= time] for name in by_call})

    def pieces(self, spots: Cube, rows: Indices) -> IndexMatrix:
        """[output, lane], of the state and of all payments. Lanes with the same piece got it by the same formula."""
        found = np.zeros((self.registers + 1, ops.LANES), np.int64)
        self.run(spots, False, rows, np.ones(rows.size), ops.LENIENT, np.array([[0, 1]]), 2, pieces=found)
        return found[-1 - self.lasting :]

    def _on_paths(self, paths: Paths, columns: IndexMatrix, outputs: int, widths: Vector | None) -> Matrix:
        are_logs = paths.made.are_logs or paths.log_moves is not None
        spots = np.ascontiguousarray(paths.logs if are_logs else paths.made.values)
        rows, discounts = paths.rows(self.times.clip(0)), paths.discounts_to(self.payment_times)
        mode = ops.STRICT if widths is None else ops.LENIENT
        return self.run(spots, are_logs, rows, discounts, mode, columns, outputs, widths)

    def run(
        self,
        spots: Cube,
        are_logs: bool,
        rows: Indices,
        discounts: Vector,
        mode: int,
        columns: IndexMatrix,
        outputs: int,
        widths: Vector | None = None,
        pieces: IndexMatrix = _NO_PIECES,
    ) -> Matrix:
        """[output, path]. Each call reads one of `rows`, and adds its payments and its stops to its two `columns`."""
        calls = np.empty((self.times.size, 6), np.int64)
        calls[:, : ops.OWN_CONSTANTS], calls[:, ops.OWN_CONSTANTS] = self.spans, self.own_constants
        calls[:, ops.ROW], calls[:, ops.PAY_COLUMN :] = rows, columns
        totals, fault = np.zeros((outputs, spots.shape[2])), np.full(4, -1.0)
        registers, widths = np.empty((self.registers, ops.LANES)), np.zeros(len(calls)) if widths is None else widths
        by_call, anchors = (calls, discounts, widths), self._anchors * are_logs
        ops.run(totals, fault, registers, pieces, self.code, self.constants, *by_call, spots, anchors, mode)
        if fault[0] >= 0:
            raise self._refusal(int(fault[0]), int(fault[1]), fault[2], fault[3])
        return totals

    def _refusal(self, call: int, place: int, a: float, b: float) -> RequestError:
        (event, node), op = self.sources[place], int(self.code[place, 0])
        code, where = parse(self.texts[event]), f"on some path at t = {self.times[call]:.6g}"
        detail = f"is not a number {where}: {not_a_number(op, a, b)}. Guard it with an `if`, or with max()."
        if op == ops.REQUIRE:
            detail = f"is not set {where}. Give it a value before the `if` that sets it, or in every arm."
        return refuse(f"/contract/events/{event}/do", f"{code.place(node)}: `{code.text(node)}` {detail}")
