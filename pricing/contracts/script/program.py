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

# The time that each instruction takes for one path, as measured on one core with AVX-512.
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
    """[occurrence]: the row of `spots` that the occurrence reads."""
    discounts: Matrix
    """[occurrence, path]: the discount factor of its payments. The last axis has length 1 unless rates are random."""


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
        """Return the timetable with each path's discounts, if rates are random. Occurrences that pay nothing get 0."""
        if rates is None or not self.pays.any():
            return self
        discounts = np.zeros((self.pays.size, rates.factors.shape[1]))
        ratios = rates.discount_ratios(self.occurrences[self.pays, ops.ROW], self.payment_times[self.pays])
        discounts[self.pays] = self.discounts[self.pays] * ratios
        return self._replace(discounts=discounts)


class Offered(NamedTuple):
    """What some occurrences pay on each path if no offer is taken, and the best offer that they make."""

    paid: Vector
    gains: Vector
    """What the side that chooses gains by taking the best offer instead; -inf where there is no offer."""
    moments: Vector
    """The moment of the best offer."""


class Final(NamedTuple):
    """A number of the state as it is when the contract ends."""

    name: str
    known: float | None
    """The final value, if that is the same on every path."""
    is_flag: bool
    slot: int = -1
    """If the value is random: the lasting register that holds it, from the occurrence on which a path ends."""


class Itemised(NamedTuple):
    """What each path comes to, in detail. The last axes are the path."""

    flows: Matrix
    """[paying time, path]: the present values of the payments."""
    stops: Matrix
    """[stopping time, path]: 1 where the path stops."""
    finals: Matrix
    """[final figure that is random, path]: the figure's value."""


class Totals(NamedTuple):
    """The totals that a program of merging.py adds up separately: one for each of its markets or trades."""

    size: int
    of_occurrences: Indices
    """[occurrence]: the total that the occurrence belongs to."""
    origins: Indices
    """[occurrence]: its place among the occurrences of the programs that were merged or joined."""
    alive: list[int]
    """The lasting registers that start at 1."""
    lives: tuple[tuple[int, float], ...] = ()
    """For each program that was joined: its `alive` register, and the time of its last occurrence."""


@dataclass(frozen=True, eq=False)
class Program:
    """A compiled script. An occurrence is one event on one date, and many occurrences may share a span of the code."""

    code: IndexMatrix
    constants: Vector
    registers: int
    lasting: int
    """How many of the registers, at the end, hold the state."""
    alive: int
    """The lasting register that is 0 once a path has stopped, or -1 if there is none."""
    chosen: int
    """The lasting register with the moment of the offer that a path takes (0 for none), or -1 if no offer is made."""
    spans: IndexMatrix
    """[occurrence, first | last]: the occurrence's span of the code. The next nine fields are by occurrence too."""
    occurrence_constants: Indices
    events: Indices
    times: Vector
    payment_times: Vector
    pays: Array
    stops: Array
    chooses: Array
    watches: Array
    """Whether the occurrence takes the latest lows and highs into their windows."""
    funding: Matrix
    """[occurrence, the funding spread's integral up to its payment | that spread today]."""
    is_settled: bool
    """Whether the program reads no spot after today's."""
    has_jumps: bool
    can_blur: bool
    """Whether the program compares levels with numbers, and only chooses, adds and multiplies with the outcomes."""
    anchors: Vector
    """The spots today, before any shift."""
    texts: tuple[str, ...]
    sources: tuple[tuple[int, Extent | None], ...]
    """Each instruction's event, and its place in that event's text."""
    finals: tuple[Final, ...] = ()
    """The final figures, if the program reports the contract's end."""
    totals: Totals | None = None

    def __getstate__(self) -> dict[str, object]:
        """Pickle the fields without the cached properties, which each worker can make again."""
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
        """The number of rows in the program's `Itemised`."""
        return int(self.paying_times.size + self.stopping_times.size) + len(self.final_slots)

    def itemised(self, rows: Matrix) -> Itemised:
        return Itemised(*np.split(rows, np.cumsum([self.paying_times.size, self.stopping_times.size])))

    @cached_property
    def predecessors(self) -> Indices:
        """For each occurrence, the last on an earlier date that is of the same event or may pay or stop; or else -1."""
        last_of_event, predecessors, times = dict[int, int](), [], self.times.tolist()
        decisive = np.append(-1, np.flatnonzero(self.pays | self.stops))
        before = decisive[np.searchsorted(self.times[decisive[1:]], times)].tolist()
        for occurrence, event in enumerate(self.events.tolist()):
            predecessors.append(max(last_of_event.get(event, -1), before[occurrence]))
            last_of_event[event] = occurrence
        return np.array(predecessors, np.int64)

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
        """The occurrences, in groups that share a span of the code."""
        order = np.argsort(self.spans[:, 0], kind="stable")
        return np.split(order, np.flatnonzero(np.diff(self.spans[order, 0])) + 1) if order.size else []

    @cached_property
    def assets_read(self) -> Indices:
        return np.unique(self.code[_reads_a_spot(self.code), 5] % self.anchors.size)

    @cached_property
    def directions(self) -> tuple[int, ...]:
        """The directions of the extremes that the program reads."""
        planes = self.code[_reads_a_spot(self.code), 5] // self.anchors.size
        return tuple(direction for direction, plane in PLANES.items() if plane in planes)

    @cached_property
    def reads_rate(self) -> bool:
        return RATE_PLANE in self.code[_reads_a_spot(self.code), 5] // self.anchors.size

    @property
    def column_count(self) -> int:
        """The number of columns in the spots that the program reads. See extremes.py."""
        return column_count(self.anchors.size, self.directions, self.reads_rate)

    @cached_property
    def observations(self) -> list[tuple[Indices, Indices]]:
        """What the program reads: pairs of some occurrences, and the columns of the spots that each of them reads."""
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
        """Set and return `is_observed` [row, column] wherever an occurrence reads a spot on its row in `rows`."""
        for occurrences, assets in self.observations:
            is_observed[rows[occurrences, None], assets] = True
        return is_observed

    @cached_property
    def last_readers(self) -> Indices:
        """[lasting register]: the last occurrence that reads the register, or -1."""
        last_readers = np.full(self.registers, -1)
        for occurrences in self.occurrences_by_block:
            np.maximum.at(last_readers, self.code[slice(*self.spans[occurrences[0]]), 2:5], occurrences[-1])
        return last_readers[self.registers - self.lasting :]

    def only(self, occurrences: Array | slice) -> "Program":
        totals = self.totals and self.totals._replace(
            of_occurrences=self.totals.of_occurrences[occurrences], origins=self.totals.origins[occurrences]
        )
        return replace(self, totals=totals, **{name: getattr(self, name)[occurrences] for name in BY_OCCURRENCE})

    def in_merged_order(self, by_occurrence: Vector) -> Vector:
        """Rearrange values by occurrence into this program's order.

        They come in the order of the programs that were merged or joined to make this one, one program after another.
        """
        return by_occurrence[self.totals.origins] if self.totals else by_occurrence

    def blur_widths(self, dates: Vector, by_date: Vector) -> Vector:
        """Return a width for each occurrence, from the widths that suit the steps up to each of the `dates`.

        An occurrence's width goes by the time since its event's last date, or since any date that could pay or stop.
        """
        rows = np.searchsorted(dates, self.times.clip(0), side="right")
        variances = np.cumsum([0.0, *by_date**2])[rows]
        return np.asarray(np.sqrt(variances - np.append(variances, 0.0)[self.predecessors]))

    def among(self, places: Sequence[int], anchors: Vector) -> "Program":
        """Return the program for paths of a larger market, in which the program's assets have these places."""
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
        """Return the spots that the occurrences read on these `rows` [occurrence].

        See `observed`, and `Paths`' fields.
        """
        is_observed = self.mark_observed(np.zeros((len(logs), self.column_count), bool), rows)
        spots = observed([logs], is_observed, self.anchors, single)
        if log_moves is not None:  # Scaling a spot keeps more of a tiny move than adding to its log would.
            scale_spots(spots, np.exp(log_moves * is_observed[:, : self.anchors.size]))
        observe_extremes(spots, extremes, is_observed, self.anchors)
        observe_rates(spots, rates, is_observed, self.anchors.size)
        return spots

    def discounts(self, discounts_to: Callable[[Vector], Vector], elapsed: float) -> Matrix:
        """Return `Sample.discounts`: the market's discounts with the funding spread.

        For theta, `elapsed` years of the funding have passed too.
        """
        integrals, todays_spreads = self.funding.T
        return np.asarray(discounts_to(self.payment_times) * np.exp(todays_spreads * elapsed - integrals))[:, None]

    def on_paths(self, spots: Cube, rows: Indices, discounts: Matrix, rates: RatePaths | None) -> Sample:
        """Return a sample with each path's discounts. The `discounts` given are those of today's curve."""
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
        """Return an undiscounted sample of made-up paths, whose lows and highs are their spots."""
        columns = np.tile(spots, (1, self.column_count // self.anchors.size, 1))
        if self.reads_rate:
            columns[:, RATE_PLANE * self.anchors.size :] = (spots / self.anchors[:, None]).clip(
                0.1, 10
            ) ** _MADE_UP_RATE
        return Sample(np.ascontiguousarray(columns), rows, np.ones((rows.size, 1)))

    def start(self, count: int, chosen: Vector | float = 0.0) -> Matrix:
        """Return the state [lasting register, path] before the first occurrence."""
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
        """Return whether each path has more to do after this time."""
        slots = [slot for slot, last_time in self.lives if last_time > time]
        return np.ones(state.shape[1], bool) if -1 in slots else np.asarray(state[slots].any(axis=0))

    def advance(self, sample: Sample, state: Matrix, mode: int = ops.STRICT) -> Offered:
        """Run all occurrences from `state`, and leave in it the state after the last occurrence."""
        return self.offered(self.timetable(sample.rows, sample.discounts), sample.spots, state, mode)

    def offered(self, timetable: Timetable, spots: Cube, state: Matrix, mode: int = ops.STRICT) -> Offered:
        """Run a timetable's occurrences as `advance` does. The timetable must add all payments to its first column."""
        paid, offers = np.zeros((1, state.shape[1])), np.empty((2, state.shape[1]))
        self.run(paid, timetable, spots, mode, state, offers)
        return Offered(paid[0], offers[0] - self.side * paid[0], offers[1])

    def hindsight(self, sample: Sample, mode: int = ops.STRICT) -> Vector:
        """Return the moments of the offers that a side which knew each whole path would take."""
        offered = self.advance(sample, self.start(sample.spots.shape[2]), mode)
        return np.where(offered.gains > 0, offered.moments, 0.0)

    def total(self, sample: Sample, mode: int, chosen: Vector | None = None, widths: Vector | None = None) -> Vector:
        return self._paid(sample, mode, widths, state=self._state(sample, mode, chosen))

    def payoff(self, paths: Paths, widths: Vector | None = None) -> Vector:
        """Return each path's discounted payoff.

        With `widths` [occurrence], each comparison of a level is spread over that much of the level's log to each side.
        """
        return self.total(self.sample(paths), ops.STRICT if widths is None else ops.LENIENT, widths=widths)

    @cached_property
    def flow_columns(self) -> IndexMatrix:
        """[occurrence, payments | stops]: a column for each paying time, and then one for each stopping time."""
        paying = np.searchsorted(self.paying_times, self.payment_times)
        stopping = self.paying_times.size + np.searchsorted(self.stopping_times, self.times)
        return np.where(np.column_stack([self.pays, self.stops]), np.column_stack([paying, stopping]), ops.NO_COLUMN)

    def columns(self, itemises: bool) -> tuple[IndexMatrix, int]:
        """Return a timetable's columns and their count: `flow_columns` if it `itemises`, else one for each total."""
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
        """Return the pieces [output, lane] of the state and of all payments together.

        Lanes with the same piece got their values by the same smooth formula.
        """
        pieces = np.zeros((self.registers + 1, ops.LANES), np.int64)
        self._paid(sample, ops.LENIENT, pieces=pieces, state=self._state(sample, ops.LENIENT))
        return pieces[-1 - self.lasting :]

    def _state(self, sample: Sample, mode: int, chosen: Vector | None = None) -> Matrix:
        """Return the starting state with the moments `chosen`, or an empty state if the program makes no offers.

        Without `chosen`, offers are taken with hindsight. That is right only if all is known by the time of the offer.
        """
        if self.chosen < 0:
            return _NOTHING
        return self.start(sample.spots.shape[2], self.hindsight(sample, mode) if chosen is None else chosen)

    def timetable(
        self, rows: Indices, discounts: Matrix, columns: IndexMatrix = _IN_ALL, widths: Vector | None = None
    ) -> Timetable:
        """Return a timetable in which each occurrence reads its row of the spots, as given in `rows`.

        Each occurrence adds its payments and its stops to its two `columns`.
        """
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
        """Run the timetable, adding to `totals` [column, path].

        The last four arguments are those of `run_occurrences`.
        """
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
