"""From a script to its program: the events in the order of their dates, with the state carried between them.

What is the same on every path is worked out here, past dates included. An event is compiled again only where it takes
another course, so a daily event usually has two or three blocks, however many dates it has.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from pricing.contracts.script import instructions as ops
from pricing.contracts.script import lists
from pricing.contracts.script.block import Block, Node, Number, is_boolean, with_registers, without_unused
from pricing.contracts.script.dated import DatedNumbers, DecisionTree
from pricing.contracts.script.event import Binding, EventRun, fault_in_event, whole
from pricing.contracts.script.extremes import PLANES
from pricing.contracts.script.lists import Value
from pricing.contracts.script.observables import Observables
from pricing.contracts.script.program import LIFE, Final, Program
from pricing.contracts.script.source import Source
from pricing.contracts.script.syntax import Extent, ScriptError, parse
from pricing.contracts.script.windows import PastExtremes, Phase, Step, steps_of
from pricing.errors import refuse
from pricing.limits import MAX_SCRIPT_INSTRUCTIONS, MAX_SCRIPT_WORK
from pricing.market import curves
from pricing.market.dates import NO_TIME, moved_back, rolled_times

_ALIVE, _CHOSEN, _MOMENT, _FINAL, _EXTREME = "<alive>", "<chosen>", "<moment>", "<final>", "<extreme>"
_State = dict[str, Value]
# A program that reports the contract's end does a little more for each stop. Its limits are this many times larger, so
# that it is not refused where the plain program is accepted.
_REPORTING_ALLOWANCE = 4


class _KindOfDate(NamedTuple):
    """On dates of one kind, an event compiles to the same instructions unless it takes another course."""

    is_past: bool
    has_choices: bool
    are_fixed: tuple[bool, ...]
    """[asset]: whether the asset's spot is known."""
    has_past_extremes: bool


class _Compiled(NamedTuple):
    first: int
    last: int
    pays: bool
    stops: bool
    reads_spots: bool
    chooses: bool
    following: int
    """The number of the state that the block leaves."""
    loads: tuple[int, ...]
    """The cells of the dated numbers that the block reads."""
    carries: dict[int, int]
    """Each cell of the state that the block sets, with the cell that it is set from."""


class _Occurrence(NamedTuple):
    event: int
    """The event's number. An occurrence that the compiler adds has the number after the last event's."""
    time: float
    payment_time: float
    block: _Compiled
    constants: list[float]
    watches: bool = False


class _Moves(NamedTuple):
    """What a block leaves for later dates."""

    registers: dict[int, Node]
    cells: dict[int, int]


class _Compiler:
    def __init__(self, source: Source) -> None:
        self._source, self._work = source, 0
        self._allowance = _REPORTING_ALLOWANCE if source.report else 1
        self._constants, self._slots, self._slot_nodes = dict[float, int](), dict[Any, int](), dict[Any, Node]()
        self._states, self._numbers = list[_State](), dict[tuple[Value, ...], int]()
        self._records = dict[tuple[int, int, _KindOfDate], DecisionTree[_Compiled]]()
        self._history, self._past_extremes = dict(source.history), PastExtremes(source)
        self._code, self._sources = list[tuple[int, ...]](), list[tuple[int, Extent | None]]()
        self._has_jumps, self._can_blur, self._dated = False, True, DatedNumbers(self._spend)
        self._parameters = {name: self._freed(value, (name,)) for name, value in source.parameters}
        self._window_blocks = dict[tuple[bool, int], _Compiled]()
        self._reported = dict.fromkeys((LIFE, *source.report.names) if source.report else ())
        self._finals = list[Final]()

    def _spend(self, work: int) -> None:
        self._work += work
        if self._work > MAX_SCRIPT_WORK * self._allowance:
            fault = f"The script is too large: unrolling its loops and dates takes over {MAX_SCRIPT_WORK:,} steps."
            raise ScriptError(f"{fault} Use shorter loops, and running totals in place of long lists.")

    def _freed(self, value: Any, place: tuple[str | int, ...]) -> Value:
        """Return a parameter's value, with its numbers in `Source.free` kept out of the code as dated numbers."""
        if isinstance(value, tuple) and any(free[: len(place)] == place for free in self._source.free):
            return tuple(self._freed(entry, (*place, index)) for index, entry in enumerate(value))
        return self._dated.named(("parameter", place), value) if place in self._source.free else value

    def _number_of(self, state: _State) -> int:
        """Return the state's number, which equal states share."""
        self._spend(sum(lists.size(lists.shape(value)) for value in state.values()) // 256)
        if (number := self._numbers.setdefault(tuple(state.values()), len(self._states))) == len(self._states):
            self._states.append(state)
        return number

    def _register(self, *key: Any) -> int:
        """Return the register that keeps this key's value from date to date, allocating it on first use."""
        return self._slots.setdefault(key, -1 - len(self._slots))

    def _slot_of(self, name: str) -> int:
        """Return the name's place among the lasting registers, or -1 if it has none."""
        return len(self._slots) + self._slots.get((name,), -1 - len(self._slots))

    def _running_extreme(self, event: int, direction: int, asset: int) -> Node:
        register = self._register(_EXTREME, event, direction, asset)
        return self._slot_nodes.setdefault(register, Node(register, is_level=True))

    def _observables(self, block: Block, event: int, date: _KindOfDate) -> Observables:
        dated, source = self._dated, self._source

        def spot_of(asset: int) -> Number:
            return dated.named(("spots", asset)) if date.are_fixed[asset] else block.spot(asset)

        def extreme_of(direction: int, asset: int) -> Number:
            past = dated.named((_EXTREME, direction, asset))
            if date.are_fixed[asset]:
                return past
            running = self._running_extreme(event, direction, asset)
            return block.apply(_further(direction), running, past) if date.has_past_extremes else running

        when = dated.named("t"), dated.named("i"), date.is_past
        return Observables(source, block, self._parameters, *when, source.events[event].watches, spot_of, extreme_of)

    def _offers(self, block: Block) -> Callable[[int, Number], Number]:
        """Return the function that emits an offer. Each offer on each date has a distinct moment, from 1 up."""
        places = itertools.count(1)

        def offer(side: int, amount: Number) -> Number:
            moment = block.apply(ops.ADD, self._dated.named(_MOMENT), float(next(places)))
            return block.offer(side, amount, moment, Node(self._register(_CHOSEN)))

        return offer

    def _kept(self, block: Block, key: tuple[Any, ...], new: Value, old: Value, moves: _Moves) -> Value:
        """Return the value as the next date finds it: in lasting registers or cells, unless it is a plain constant."""
        if new is old:
            return new
        if isinstance(new, tuple):
            before = old if isinstance(old, tuple) and len(old) == len(new) else (0.0,) * len(new)
            pairs = enumerate(zip(new, before, strict=True))
            block.spend(len(new) // 32)
            return tuple(a if a is b else self._kept(block, (*key, k), a, b, moves) for k, (a, b) in pairs)
        if isinstance(new, float) and (new == old or is_boolean(new)):
            return new
        if not isinstance(new, Node):
            kept = self._dated.named(("state", key))
            moves.cells[kept.cell] = self._dated.cell_of(new)
            return kept
        register = self._register(*key)
        if new.place != register:  # another lasting register may be overwritten before it is read
            moves.registers[register] = block.copy(new) if new.place < 0 else new
        kind = register, new.is_boolean, False, new.is_blended
        return self._slot_nodes.setdefault(kind, Node(*kind))

    def _with_ending(self, block: Block, state: _State, mask: Number, names: dict[str, Any], life: Number) -> _State:
        """Return the state after the paths of the `mask` end now, with the values in `names` as their final state."""
        finals = {}
        for name in list(self._reported):
            if isinstance(value := life if name == LIFE else names[name], Number):
                finals[_FINAL + name] = block.select(mask, value, lists.number(state[_FINAL + name], "", ""))
            else:  # The name now holds a list, which is not reported.
                del self._reported[name]
        return state | finals

    def _finished(self, block: Block, event: int, moves: _Moves, following: int) -> _Compiled:
        """Append the block to the program's code, with its stores and without its unused instructions."""
        stores = {block.emit(ops.COPY, value): register for register, value in moves.registers.items()}
        instructions = without_unused(block.instructions, stores)
        first, used = len(self._code), {instruction.op for instruction in instructions.values()}
        self._code += with_registers(instructions, stores)
        self._sources += [(event, source and Extent.of(source)) for *_, source in instructions.values()]
        self._has_jumps, self._can_blur = self._has_jumps or block.has_jumps, self._can_blur and block.can_blur
        does = ops.PAY in used, ops.STOP in used, ops.SPOT in used, ops.OFFER in used
        return _Compiled(first, len(self._code), *does, following, tuple(block.loads), moves.cells)

    def _compile(self, event: int, state: _State, date: _KindOfDate) -> _Compiled:
        """Compile an event into a new block, for this state and this kind of date."""
        block, moves = Block(self._constants, self._dated, self._spend), _Moves({}, {})
        names: dict[str, Binding] = {name: state[name] for name, _ in self._source.state}
        offers = self._offers(block) if date.has_choices else None
        run = EventRun(block, names, self._observables(block, event, date), offers)
        block.mask = lists.number(state[_ALIVE], "", "")
        try:
            run.run(parse(self._source.events[event].text).tree.body)
            state_after = (
                state | {name: whole(run.names[name]) for name, _ in self._source.state} | {_ALIVE: block.mask}
            )
            for mask, at_the_end in run.endings if self._reported else ():
                state_after = self._with_ending(block, state_after, mask, at_the_end, self._dated.named(LIFE))
            following = self._number_of(
                {name: self._kept(block, (name,), state_after[name], state[name], moves) for name in state}
            )
            return self._finished(block, event, moves, following)
        except ScriptError as error:
            error.node = block.source
            raise

    def _block(self, step: Step, number: int, state: int) -> _Compiled:
        """Return the block for an occurrence, compiling it only if no earlier date took the same course.

        Today's spots may be fixed already, while today's choices are still open.
        """
        source, dated, time = self._source, self._dated, step.time
        is_past, row = time < 0, self._history.get(time)
        from_today = moved_back(time, source.roll) if source.roll else time
        as_written = moved_back(from_today, source.written_today) if source.written_today and source.carry else None
        for name, value in (
            ("t", from_today if as_written is None else as_written),
            (LIFE, max(from_today, 0)),
            ("i", step.place),
        ):
            dated.named(name, float(value))
        dated.named(_MOMENT, float(number * MAX_SCRIPT_WORK))
        for asset, spot in ((asset, spot) for asset, spot in enumerate(row or ()) if spot is not None):
            dated.named(("spots", asset), float(spot))
        extremes = list(self._past_extremes.of_window(source.events[step.event], step.place, bool(row)))
        for direction, asset, extreme in extremes:
            dated.named((_EXTREME, direction, asset), float(extreme))
        are_fixed = tuple(spot is not None for spot in row) if row else (is_past,) * len(source.names)
        date = _KindOfDate(is_past, time >= source.first_choice and not is_past, are_fixed, bool(extremes))
        record = self._records.setdefault((step.event, state, date), DecisionTree())
        if (block := dated.replay(record)) is None:
            dated.start_record()
            block = self._compile(step.event, self._states[state], date)
            dated.keep(record, block)
        self._spend((len(block.loads) + len(block.carries)) // 32)
        return block

    def _window_occurrence(self, step: Step) -> _Occurrence:
        """Return the occurrence that opens a window of lows and highs, or takes the latest extremes into all windows.

        The second kind is the same on all dates and only moves extremes on, so it may be run on other dates too.
        """
        events, assets, watches = self._source.events, len(self._source.names), step.phase == Phase.WATCH
        if (watches, step.event) not in self._window_blocks:
            block, moves = Block(self._constants, self._dated, self._spend), _Moves({}, {})
            for event in range(len(events)) if watches else [step.event]:
                for direction, asset in itertools.product(events[event].watches, range(assets)):
                    running = self._running_extreme(event, direction, asset)
                    latest = block.spot(asset + assets * PLANES[direction] * watches)
                    moved = block.apply(_further(direction), running, latest) if watches else latest
                    assert isinstance(moved, Node)
                    moves.registers[running.place] = moved
            self._window_blocks[watches, step.event] = self._finished(block, len(events), moves, 0)
        return _Occurrence(len(events), step.time, step.time, self._window_blocks[watches, step.event], [], watches)

    def _closing_occurrence(self, state: _State, time: float) -> _Occurrence:
        """Return the occurrence that ends the paths still running, and puts each random final figure in a register."""
        assert self._source.report is not None
        block, moves = Block(self._constants, self._dated, self._spend), _Moves({}, {})
        alive = lists.number(state[_ALIVE], "", "")
        state = self._with_ending(block, state, alive, state, self._source.report.expiry)
        for name in self._reported:
            if isinstance(value := lists.number(state[_FINAL + name], "", ""), Node):
                moves.registers[self._register(_FINAL + name)] = block.copy(value)
            known = None if isinstance(value, Node) else self._dated.decided(value)
            self._finals.append(Final(name, known, is_boolean(value)))
        compiled = self._finished(block, len(self._source.events), moves, 0)
        return _Occurrence(
            len(self._source.events), time, time, compiled, [self._dated.cells[at] for at in compiled.loads]
        )

    def _occurrences(self) -> Iterator[_Occurrence]:
        source, cells, time = self._source, self._dated.cells, 0.0
        state = self._number_of({**dict(source.state), _ALIVE: 1.0} | {_FINAL + name: 0.0 for name in self._reported})
        for number, step in enumerate(steps_of(source)):
            if self._states[state][_ALIVE] == 0.0:
                break
            time, event = step.time, source.events[step.event]
            try:
                if step.phase != Phase.EVENT:
                    yield self._window_occurrence(step)
                    continue
                block = self._block(step, number, state)
            except ScriptError as error:
                raise fault_in_event(error, event.text, step.event, time, step.place) from None
            if block.last > block.first and (paid := event.payment_times[step.place]) >= 0:
                yield _Occurrence(step.event, time, paid, block, [cells[cell] for cell in block.loads])
            for cell, value in [(cell, cells[origin]) for cell, origin in block.carries.items()]:
                cells[cell] = value
            state = block.following
        if source.report:
            closing = self._closing_occurrence(self._states[state], max(time, 0.0))
            yield from [closing] * (closing.block.last > closing.block.first)

    def program(self) -> Program:
        source, occurrences, count = self._source, list[_Occurrence](), 0
        for occurrence in self._occurrences():
            occurrences.append(occurrence)
            if (
                count := count + occurrence.block.last - occurrence.block.first
            ) > MAX_SCRIPT_INSTRUCTIONS * self._allowance:
                fault = f"The script is too large: a path would run over {MAX_SCRIPT_INSTRUCTIONS:,} instructions."
                raise refuse("/contract/events", f"{fault} Use fewer dates or shorter loops.")
        code = np.array(self._code, np.int64).reshape(-1, 6)
        registers = int(code[:, 1:5].max(initial=0)) + 1 + len(self._slots)
        code[:, 1:5] %= registers  # The lasting registers, numbered from -1 down, come last.
        blocks = np.array([occurrence.block[:6] for occurrence in occurrences], np.int64).reshape(-1, 6)
        times = rolled_times(np.array([occurrence.time for occurrence in occurrences]), source.roll)
        return Program(
            code=code,
            constants=np.array(
                [*self._constants, *(value for occurrence in occurrences for value in occurrence.constants)]
            ),
            registers=registers,
            lasting=len(self._slots),
            alive=self._slot_of(_ALIVE),
            chosen=self._slot_of(_CHOSEN),
            spans=blocks[:, :2],
            occurrence_constants=np.cumsum(
                [len(self._constants), *(len(occurrence.constants) for occurrence in occurrences)]
            )[:-1],
            events=np.array([occurrence.event for occurrence in occurrences], np.int64),
            times=times,
            payment_times=rolled_times(np.array([occurrence.payment_time for occurrence in occurrences]), source.roll),
            pays=blocks[:, 2] > 0,
            stops=blocks[:, 3] > 0,
            chooses=blocks[:, 5] > 0,
            watches=np.array([occurrence.watches for occurrence in occurrences], bool),
            funding=np.zeros((len(occurrences), 2)),
            is_settled=not np.any((blocks[:, 4] > 0) & (times > 0)),
            has_jumps=self._has_jumps,
            can_blur=self._can_blur and bool(code[np.isin(code[:, 0], (ops.BELOW, ops.AT_MOST)), 5].any()),
            anchors=np.array(source.anchors),
            texts=tuple(event.text for event in source.events),
            sources=tuple(self._sources),
            finals=tuple(final._replace(slot=self._slot_of(_FINAL + final.name)) for final in self._finals),
        )


def _further(direction: int) -> int:
    return ops.MAX if direction > 0 else ops.MIN


@lru_cache(maxsize=32)
def compiled(source: Source) -> Program:
    if not (spread := source.funding_spread):
        return _Compiler(source).program()
    program = compiled(replace(source, funding_spread=0.0))
    todays_spread = curves.integral(spread, np.array([NO_TIME]))[0] / NO_TIME
    funding = np.column_stack(
        [curves.integral(spread, program.payment_times), np.full(program.times.size, todays_spread)]
    )
    return replace(program, funding=funding * (program.payment_times > 0)[:, None])
