"""A compiled script, and running it on paths."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pricing.arrays import Array, Cube, IndexMatrix, Indices, Matrix, Vector, aligned_empty
from pricing.contracts.script import instructions as ops
from pricing.contracts.script.block import not_a_number
from pricing.contracts.script.extremes import (
    PLANES,
    RATE_PLANE,
    column_count,
    moved_columns,
    observe_extremes,
    observe_rates,
)
from pricing.contracts.script.interpreter import run_occurrences
from pricing.contracts.script.observation import observed, scale_spots
from pricing.contracts.script.syntax import Extent, parse
from pricing.errors import RequestError, refuse
from pricing.paths import Paths, RatePaths

# For one path, as timed on one core with AVX-512.
_NANOSECONDS = {
    ops.SPOT: 1.0,
    ops.EXP: 1.0,
    ops.LOG: 1.2,
    ops.NORMAL_CDF: 2.5,
    ops.POWER: 25.0,
    ops.MODULO: 10.0,
    ops.FLOOR_DIVIDE: 10.0,
}
_OTHER_NANOSECONDS = 0.3
# From this cost of a path on, the usual 2,000 made-up paths that probe a program would take a fifth of a second.
_DEAR_NANOSECONDS = 1e5
# A made-up path's rate moves by this share of its log-spot, as rates of 1% and spots of 20% do.
_MADE_UP_RATE = 0.05
_NO_PIECES, _NOTHING = np.zeros((0, 0), np.int64), np.zeros((0, 0))
_IN_ALL, _ALL_PATHS = np.array([[0, ops.NO_COLUMN]]), np.zeros(0, np.int64)
BY_OCCURRENCE = (
    "spans",
    "occurrence_constants",
    "events",
    "times",
    "payment_times",
    "pays",
    "stops",
    "chooses",
    "watches",
    "funding",
)
LIFE = "<life>"
"""The name of the final figure that is the time at which a path ends."""


def _reads_a_spot(code: IndexMatrix) -> Array:
    return np.asarray((code[:, 0] == ops.SPOT) | (code[:, 0] == ops.SPOT_OVER))


class Sample(NamedTuple):
    """Paths as a program reads them."""

    spots: Cube
    rows: Indices
    """[occurrence]: the one of `spots` that it reads."""
    discounts: Matrix
    """[occurrence, path]: of its payments. The last axis has length 1 unless rates are random."""


class Timetable(NamedTuple):
    """What a program's occurrences need to run on any tile of one grid."""

    occurrences: IndexMatrix
    discounts: Matrix
    widths: Vector
    times: Vector
    payment_times: Vector
    pays: Array

    def only(self, occurrences: Array | slice) -> "Timetable":
        return Timetable(*(by_occurrence[occurrences] for by_occurrence in self))

    def discounted_by(self, rates: RatePaths | None) -> "Timetable":
        """With the discounts that the paths have, if rates are random. Occurrences that pay nothing read none."""
        if rates is None or not self.pays.any():
            return self
        discounts = np.zeros((self.pays.size, rates.factors.shape[1]))
        ratios = rates.discount_ratios(self.occurrences[self.pays, ops.ROW], self.payment_times[self.pays])
        discounts[self.pays] = self.discounts[self.pays] * ratios
        return self._replace(discounts=discounts)


class Offered(NamedTuple):
    """[path]: what some occurrences come to if no offer is taken."""

    paid: Vector
    gains: Vector
    """To the side that chooses, from taking the best offer instead; -inf where there is none."""
    moments: Vector
    """Of that offer."""


class Final(NamedTuple):
    """A number of the state as it is when the contract ends."""

    name: str
    known: float | None
    """Its value, if that is the same on every path."""
    is_flag: bool
    slot: int = -1
    """Otherwise the lasting register that has it, from the occurrence on which a path ends."""


class Itemised(NamedTuple):
    """What each path comes to, in detail. The last axes are the path."""

    flows: Matrix
    """[paying time]: present values."""
    stops: Matrix
    """[stopping time]: 1 where it stops."""
    finals: Matrix
    """[final figure that is random]."""


class Totals(NamedTuple):
    """Those that a program of merging.py adds up apart: one for each of its markets or trades."""

    size: int
    of_occurrences: Indices
    """[occurrence]: the total that it belongs to."""
    origins: Indices
    """[occurrence]: its place among the occurrences of the programs that were merged or joined."""
    alive: list[int]
    """The lasting registers that start at 1."""
    lives: tuple[tuple[int, float], ...] = ()
    """If it joins several programs: each one's `alive`, and the time of its last occurrence."""


@dataclass(frozen=True, eq=False)
class Program:
    """An occurrence is one event on one date. Many occurrences may share a span of the code."""

    code: IndexMatrix
    constants: Vector
    registers: int
    lasting: int
    """How many of them, at the end, hold the state."""
    alive: int
    """The one among those that is 0 once a path has stopped, or -1."""
    chosen: int
    """The one that holds the moment of the offer which a path takes, or 0 for none. If no offer is made, -1."""
    spans: IndexMatrix
    """[occurrence, first | last]. The next nine fields are by occurrence too."""
    occurrence_constants: Indices
    events: Indices
    times: Vector
    payment_times: Vector
    pays: Array
    stops: Array
    chooses: Array
    watches: Array
    """Whether it is one that takes the latest lows and highs into their windows."""
    funding: Matrix
    """[occurrence, the funding spread's integral up to its payment | that spread today]."""
    is_settled: bool
    """Whether it reads no spot after today's."""
    has_jumps: bool
    can_blur: bool
    """Whether it compares levels with numbers, and does nothing with the outcomes but choose, add and multiply."""
    anchors: Vector
    """The spots today, before any shift."""
    texts: tuple[str, ...]
    sources: tuple[tuple[int, Extent | None], ...]
    """Each instruction's event, and its place in that event's text."""
    finals: tuple[Final, ...] = ()
    """If it reports the contract's end."""
    totals: Totals | None = None

    def __getstate__(self) -> dict[str, object]:
        """Without cached properties, which each worker can make again."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @cached_property
    def paying_times(self) -> Vector:
        return np.unique(self.payment_times[self.pays])

    @cached_property
    def stopping_times(self) -> Vector:
        return np.unique(self.times[self.stops])

    @cached_property
    def final_slots(self) -> list[int]:
        return [final.slot for final in self.finals if final.known is None]

    @property
    def flow_count(self) -> int:
        """The rows of its `Itemised`."""
        return int(self.paying_times.size + self.stopping_times.size) + len(self.final_slots)

    def itemised(self, rows: Matrix) -> Itemised:
        return Itemised(*np.split(rows, np.cumsum([self.paying_times.size, self.stopping_times.size])))

    @cached_property
    def predecessors(self) -> Indices:
        """For each occurrence, the last on an earlier date that is of its own event or may pay or stop; or else -1."""
        own, found, times = dict[int, int](), [], self.times.tolist()
        decisive = np.append(-1, np.flatnonzero(self.pays | self.stops))
        before = decisive[np.searchsorted(self.times[decisive[1:]], times)].tolist()
        for occurrence, event in enumerate(self.events.tolist()):
            found.append(max(own.get(event, -1), before[occurrence]))
            own[event] = occurrence
        return np.array(found, np.int64)

    @cached_property
    def nanoseconds(self) -> float:
        costs = np.cumsum([0.0, *(_NANOSECONDS.get(op, _OTHER_NANOSECONDS) for op in self.code[:, 0].tolist())])
        return float(np.diff(costs[self.spans]).sum())

    @property
    def is_dear(self) -> bool:
        return self.nanoseconds > _DEAR_NANOSECONDS

    @cached_property
    def side(self) -> int:
        """1 if the holder chooses, -1 if the issuer does, and else 0."""
        return int(next(iter(self.code[self.code[:, 0] == ops.OFFER, 5]), 0))

    @cached_property
    def occurrences_by_block(self) -> list[Indices]:
        """Those that share a span of the code."""
        order = np.argsort(self.spans[:, 0], kind="stable")
        return np.split(order, np.flatnonzero(np.diff(self.spans[order, 0])) + 1) if order.size else []

    @cached_property
    def assets_read(self) -> Indices:
        return np.unique(self.code[_reads_a_spot(self.code), 5] % self.anchors.size)

    @cached_property
    def directions(self) -> tuple[int, ...]:
        """Those of the extremes that it reads."""
        planes = self.code[_reads_a_spot(self.code), 5] // self.anchors.size
        return tuple(direction for direction, plane in PLANES.items() if plane in planes)

    @cached_property
    def reads_rate(self) -> bool:
        return RATE_PLANE in self.code[_reads_a_spot(self.code), 5] // self.anchors.size

    @property
    def column_count(self) -> int:
        """Of the spots that it reads. See extremes.py."""
        return column_count(self.anchors.size, self.directions, self.reads_rate)

    @cached_property
    def observations(self) -> list[tuple[Indices, Indices]]:
        """What it reads on each date: pairs of some occurrences, and the columns of the spots that each of them reads."""
        occurrences_by_assets = dict[tuple[int, ...], list[Indices]]()
        for occurrences in self.occurrences_by_block:
            block = self.code[slice(*self.spans[occurrences[0]])]
            occurrences_by_assets.setdefault(tuple(block[_reads_a_spot(block), 5].tolist()), []).append(occurrences)
        return [
            (np.concatenate(occurrences), np.array(assets))
            for assets, occurrences in occurrences_by_assets.items()
            if assets
        ]

    def mark_observed(self, is_observed: Array, rows: Indices) -> Array:
        """Set `is_observed` [row, column] wherever its occurrences read a spot on these `rows` [occurrence], and return it."""
        for occurrences, assets in self.observations:
            is_observed[rows[occurrences, None], assets] = True
        return is_observed

    @cached_property
    def last_readers(self) -> Indices:
        """[lasting register]: the last occurrence that reads it, or -1."""
        found = np.full(self.registers, -1)
        for occurrences in self.occurrences_by_block:
            np.maximum.at(found, self.code[slice(*self.spans[occurrences[0]]), 2:5], occurrences[-1])
        return found[self.registers - self.lasting :]

    def only(self, occurrences: Array | slice) -> "Program":
        totals = self.totals and self.totals._replace(
            of_occurrences=self.totals.of_occurrences[occurrences], origins=self.totals.origins[occurrences]
        )
        return replace(self, totals=totals, **{name: getattr(self, name)[occurrences] for name in BY_OCCURRENCE})

    def in_its_order(self, by_occurrence: Vector) -> Vector:
        """From the occurrences of the programs that it was merged or joined from, one program after another, to its own."""
        return by_occurrence[self.totals.origins] if self.totals else by_occurrence

    def blur_widths(self, dates: Vector, by_date: Vector) -> Vector:
        """[occurrence], from the widths that suit the steps up to each of the `dates`.

        An occurrence's width goes by the time since its own event's last date, or since any that could pay or stop.
        """
        rows = np.searchsorted(dates, self.times.clip(0), side="right")
        variances = np.cumsum([0.0, *by_date**2])[rows]
        return np.asarray(np.sqrt(variances - np.append(variances, 0.0)[self.predecessors]))

    def among(self, places: Sequence[int], anchors: Vector) -> "Program":
        """For paths of a larger market, in which its assets have these places."""
        code, reads = self.code.copy(), _reads_a_spot(self.code)
        code[reads, 5] = moved_columns(code[reads, 5], np.array(places), anchors.size)
        return replace(self, code=code, anchors=anchors)

    def observe(
        self,
        logs: Cube,
        extremes: Mapping[int, Cube],
        rows: Indices,
        single: bool = False,
        log_moves: Matrix | None = None,
        rates: RatePaths | None = None,
    ) -> Cube:
        """The spots that its occurrences read on these `rows` [occurrence]. See `observed`, and the fields of `Paths`."""
        is_observed = self.mark_observed(np.zeros((len(logs), self.column_count), bool), rows)
        spots = observed([logs], is_observed, self.anchors, single)
        if log_moves is not None:  # Scaling a spot keeps more of a tiny move than adding to its log would.
            scale_spots(spots, np.exp(log_moves * is_observed[:, : self.anchors.size]))
        observe_extremes(spots, extremes, is_observed, self.anchors)
        observe_rates(spots, rates, is_observed, self.anchors.size)
        return spots

    def discounts(self, discounts_to: Callable[[Vector], Vector], elapsed: float) -> Matrix:
        """As in `Sample`, from those of the market. For theta, so many years of the funding have passed too."""
        integrals, todays_spreads = self.funding.T
        return np.asarray(discounts_to(self.payment_times) * np.exp(todays_spreads * elapsed - integrals))[:, None]

    def on_paths(self, spots: Cube, rows: Indices, discounts: Matrix, rates: RatePaths | None) -> Sample:
        """The `discounts` are those of today's curve."""
        if rates is not None:
            discounts = self.timetable(rows, discounts).discounted_by(rates).discounts
        return Sample(spots, rows, discounts)

    def sample(self, paths: Paths) -> Sample:
        rows, discounts = paths.rows(self.times.clip(0)), self.discounts(paths.discounts_to, paths.times[0, 0])
        if not paths.made.are_logs:
            return self.on_paths(np.ascontiguousarray(paths.spots), rows, discounts, paths.rates)
        extremes = {direction: paths.step_extremes[direction] for direction in self.directions}
        spots = self.observe(paths.made.values, extremes, rows, paths.is_single, paths.log_moves, paths.rates)
        return self.on_paths(spots, rows, discounts, paths.rates)

    def made_up(self, spots: Cube, rows: Indices) -> Sample:
        """Undiscounted, on paths whose extremes are their spots."""
        columns = np.tile(spots, (1, self.column_count // self.anchors.size, 1))
        if self.reads_rate:
            columns[:, RATE_PLANE * self.anchors.size :] = (spots / self.anchors[:, None]).clip(
                0.1, 10
            ) ** _MADE_UP_RATE
        return Sample(np.ascontiguousarray(columns), rows, np.ones((rows.size, 1)))

    def start(self, count: int, chosen: Vector | float = 0.0) -> Matrix:
        """[lasting register, path], before the first occurrence."""
        state = np.zeros((self.lasting, count))
        for slot, value in ((self.alive, 1.0), (self.chosen, chosen)):
            if slot >= 0:
                state[slot] = value
        if self.totals:
            state[self.totals.alive] = 1.0
        return state

    @property
    def lives(self) -> tuple[tuple[int, float], ...]:
        return (self.totals and self.totals.lives) or ((self.alive, np.inf),)

    def is_running(self, state: Matrix, time: float) -> Array:
        """[path]: whether it has more to do after this time."""
        slots = [slot for slot, last_time in self.lives if last_time > time]
        return np.ones(state.shape[1], bool) if -1 in slots else np.asarray(state[slots].any(axis=0))

    def advance(self, sample: Sample, state: Matrix, mode: int = ops.STRICT) -> Offered:
        """From this `state`, which is changed to the one after the last occurrence."""
        return self.offered(self.timetable(sample.rows, sample.discounts), sample.spots, state, mode)

    def offered(self, timetable: Timetable, spots: Cube, state: Matrix, mode: int = ops.STRICT) -> Offered:
        """The same, for the occurrences of a timetable that adds all payments to its first column."""
        paid, offers = np.zeros((1, state.shape[1])), np.empty((2, state.shape[1]))
        self.run(paid, timetable, spots, mode, state, offers)
        return Offered(paid[0], offers[0] - self.side * paid[0], offers[1])

    def hindsight(self, sample: Sample, mode: int = ops.STRICT) -> Vector:
        """The moments that a side which knew each whole path would choose."""
        found = self.advance(sample, self.start(sample.spots.shape[2]), mode)
        return np.where(found.gains > 0, found.moments, 0.0)

    def total(self, sample: Sample, mode: int, chosen: Vector | None = None, widths: Vector | None = None) -> Vector:
        return self._paid(sample, mode, widths, state=self._state(sample, mode, chosen))

    def payoff(self, paths: Paths, widths: Vector | None = None) -> Vector:
        """With `widths` [occurrence], each comparison of a level is spread over so much of its log to each side."""
        return self.total(self.sample(paths), ops.STRICT if widths is None else ops.LENIENT, widths=widths)

    @cached_property
    def flow_columns(self) -> IndexMatrix:
        """[occurrence, payments | stops]: a column for each paying time, and then one for each stopping time."""
        paying = np.searchsorted(self.paying_times, self.payment_times)
        stopping = self.paying_times.size + np.searchsorted(self.stopping_times, self.times)
        return np.where(np.column_stack([self.pays, self.stops]), np.column_stack([paying, stopping]), ops.NO_COLUMN)

    def columns(self, itemises: bool) -> tuple[IndexMatrix, int]:
        """The columns of a timetable, and how many there are: its `flow_columns`, or one for each of its totals."""
        if itemises:
            return self.flow_columns, self.flow_count
        if self.totals is None:
            return _IN_ALL, 1
        paying = np.where(self.pays, self.totals.of_occurrences, ops.NO_COLUMN)
        return np.column_stack([paying, np.full(self.times.size, ops.NO_COLUMN)]), self.totals.size

    def cash_flows(self, sample: Sample, chosen: Vector | None = None, mode: int = ops.STRICT) -> Itemised:
        timetable, count = self.timetable(sample.rows, sample.discounts, self.flow_columns), sample.spots.shape[2]
        state = self._state(sample, mode, chosen) if self.chosen >= 0 else self.start(count)
        self.run(totals := np.zeros((self.flow_count, count)), timetable, sample.spots, mode, state)
        return self.itemised(totals)._replace(finals=state[self.final_slots])

    def pieces(self, sample: Sample) -> IndexMatrix:
        """[output, lane], of the state and of all payments. Lanes with the same piece got it by the same formula."""
        found = np.zeros((self.registers + 1, ops.LANES), np.int64)
        self._paid(sample, ops.LENIENT, pieces=found, state=self._state(sample, ops.LENIENT))
        return found[-1 - self.lasting :]

    def _state(self, sample: Sample, mode: int, chosen: Vector | None = None) -> Matrix:
        """Unless moments are `chosen`, offers are taken with hindsight. That is right only if all is known by then."""
        if self.chosen < 0:
            return _NOTHING
        return self.start(sample.spots.shape[2], self.hindsight(sample, mode) if chosen is None else chosen)

    def timetable(
        self, rows: Indices, discounts: Matrix, columns: IndexMatrix = _IN_ALL, widths: Vector | None = None
    ) -> Timetable:
        """Each occurrence reads one of the `rows` of the spots, and adds its payments and its stops to its two `columns`."""
        occurrences = np.full((self.times.size, ops.FAULT_COLUMN + 1), ops.NO_COLUMN)
        occurrences[:, : ops.OCCURRENCE_CONSTANTS], occurrences[:, ops.OCCURRENCE_CONSTANTS] = (
            self.spans,
            self.occurrence_constants,
        )
        occurrences[:, ops.ROW], occurrences[:, ops.PAY_COLUMN : ops.FAULT_COLUMN] = rows, columns
        return Timetable(
            occurrences,
            discounts,
            np.zeros(len(occurrences)) if widths is None else widths,
            self.times,
            self.payment_times,
            self.pays,
        )

    def run(
        self,
        totals: Matrix,
        timetable: Timetable,
        spots: Cube,
        mode: int,
        state: Matrix = _NOTHING,
        offers: Matrix = _NOTHING,
        pieces: IndexMatrix = _NO_PIECES,
        paths: Indices = _ALL_PATHS,
    ) -> None:
        """Add to `totals` [column, path]. The last four arguments are those of `run_occurrences`."""
        fault, registers = np.array([-1.0, 0.0, 0.0]), aligned_empty((self.registers, ops.LANES))
        kept = totals, paths, offers, state, fault, registers, pieces
        by_occurrence = timetable.occurrences, timetable.discounts, timetable.widths
        if (occurrence := run_occurrences(*kept, self.code, self.constants, *by_occurrence, spots, mode)) >= 0:
            raise self._refusal(timetable.times[occurrence], int(fault[0]), fault[1], fault[2])

    def _paid(self, sample: Sample, mode: int, widths: Vector | None = None, **kept: Array) -> Vector:
        paid, timetable = (
            np.zeros((1, sample.spots.shape[2])),
            self.timetable(sample.rows, sample.discounts, widths=widths),
        )
        self.run(paid, timetable, sample.spots, mode, **kept)
        return np.asarray(paid[0])

    def _refusal(self, time: float, place: int, a: float, b: float) -> RequestError:
        (event, node), op = self.sources[place], int(self.code[place, 0])
        code, where = parse(self.texts[event]), f"on some path at t = {time:.6g}"
        detail = f"is not a number {where}: {not_a_number(op, a, b)}. Guard it with an `if`, or with max()."
        if op == ops.REQUIRE:
            detail = f"is not set {where}. Give it a value before the `if` that sets it, or in every arm."
        return refuse(f"/contract/events/{event}/do", f"{code.place(node)}: `{code.text(node)}` {detail}")
