"""From a script to its program: the events in the order of their dates, with the state carried between them.

What is the same on every path is worked out here, past dates included. An event is compiled again only where it takes
another course, so a daily one usually has two or three blocks, however many dates it has.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from pricing.contracts.script import instructions as ops
from pricing.contracts.script import lists
from pricing.contracts.script.block import (
    Block,
    Node,
    NotANumberError,
    Number,
    is_boolean,
    with_registers,
    without_unused,
)
from pricing.contracts.script.dated import DatedNumbers, Record
from pricing.contracts.script.event import Binding, Clash, EventRun, Partial
from pricing.contracts.script.lists import Value
from pricing.contracts.script.program import Program
from pricing.contracts.script.syntax import Code, Extent, ScriptError, parse
from pricing.contracts.underlying import Basket, Extreme
from pricing.errors import refuse
from pricing.limits import MAX_SCRIPT_INSTRUCTIONS, MAX_SCRIPT_WORK
from pricing.market.dates import moved_back, rolled_times
from pricing.market.fixings import Row

_ALIVE, _CHOSEN, _MOMENT = "<alive>", "<chosen>", "<moment>"
_State = dict[str, Value]


@dataclass(frozen=True)
class DatedEvent:
    text: str
    times: tuple[float, ...]
    payment_times: tuple[float, ...]


@dataclass(frozen=True)
class Source:
    """All that a program depends on."""

    events: tuple[DatedEvent, ...]
    parameters: tuple[tuple[str, Value], ...]
    state: tuple[tuple[str, Value], ...]
    underlying: Basket | Extreme | None
    names: tuple[str | None, ...]
    """One for each asset."""
    anchors: tuple[float, ...]
    """Today's spots."""
    history: tuple[tuple[float, Row], ...] = ()
    """The dates whose spots are known. Today's may be known for some assets only."""
    state_as_of: float = -math.inf
    """Dates up to this time are skipped, since the `state` has them in it."""
    roll: float = 0.0
    """Years by which the valuation date has moved on. Dates in between keep their order, and are all run today."""
    first_choice: float = 0.0
    """No offer before this time is taken."""


class _KindOfDate(NamedTuple):
    """An event takes the same instructions on dates that are alike in this, unless its own course differs."""

    is_past: bool
    has_choices: bool
    are_fixed: tuple[bool, ...]
    """[asset]: whether its spot is known."""


class _Compiled(NamedTuple):
    first: int
    last: int
    pays: bool
    stops: bool
    reads_spots: bool
    chooses: bool
    following: int
    """The number of the state that it leaves."""
    loads: tuple[int, ...]
    """The cells of the dated numbers that it reads."""
    carries: dict[int, int]
    """The cells of the state that it sets, and the cell from which it sets each."""


class _Call(NamedTuple):
    event: int
    place: int
    """Among its event's dates."""
    block: _Compiled
    constants: list[float]


class _Moves(NamedTuple):
    """What a block leaves for later dates."""

    registers: dict[int, Node]
    cells: dict[int, int]


class _Compiler:
    def __init__(self, source: Source) -> None:
        self._source, self._parameters, self._work = source, dict(source.parameters), 0
        self._assets = {name: place for place, name in enumerate(source.names) if name is not None}
        self._constants, self._slots, self._slot_nodes = dict[float, int](), dict[Any, int](), dict[Any, Node]()
        self._states, self._numbers = list[_State](), dict[tuple[Value, ...], int]()
        self._records = dict[tuple[int, int, _KindOfDate], Record[_Compiled]]()
        self._history = dict(source.history)
        self._code, self._sources = list[tuple[int, ...]](), list[tuple[int, Extent | None]]()
        self._has_jumps, self._can_blur, self._dated = False, True, DatedNumbers(self._spend)

    def _spend(self, work: int) -> None:
        self._work += work
        if self._work > MAX_SCRIPT_WORK:
            found = f"The script is too large: unrolling its loops and dates takes over {MAX_SCRIPT_WORK:,} steps."
            raise ScriptError(f"{found} Use shorter loops, and running totals in place of long lists.")

    def _number_of(self, state: _State) -> int:
        self._spend(sum(lists.size(lists.shape(value)) for value in state.values()) // 256)
        if (number := self._numbers.setdefault(tuple(state.values()), len(self._states))) == len(self._states):
            self._states.append(state)
        return number

    def _market(self, block: Block, are_fixed: tuple[bool, ...]) -> Callable[[str], Any]:
        def spots() -> Value:
            block.spend(len(are_fixed) // 2)
            assets = enumerate(are_fixed)
            return tuple(self._dated.named(("spots", asset)) if fixed else block.spot(asset) for asset, fixed in assets)

        def spot() -> Value:
            if (underlying := self._source.underlying) is None:
                if len(self._source.names) > 1:
                    raise ScriptError(
                        'With several assets `spot` needs an `underlying`. Or use spots[0] or spots["A"].'
                    )
                return lists.items(spots(), "")[0]
            scaled = lists.elementwise(block, ops.MULTIPLY, spots(), underlying.weights or 1.0)
            return lists.call(block, "sum" if underlying.type == "basket" else underlying.type, [scaled])

        made: dict[str, Callable[[], Value]] = {
            "spots": spots,
            "spot": spot,
            "t": lambda: self._dated.named("t"),
            "i": lambda: self._dated.named("i"),
        }
        return lambda name: made[name]() if name in made else self._parameters.get(name)

    def _offers(self, block: Block) -> Callable[[int, Number], None]:
        """Each offer on each date has a moment of its own, from 1 up."""
        places = itertools.count(1)

        def offer(side: int, amount: Number) -> None:
            chosen = Node(self._slots.setdefault((_CHOSEN,), -1 - len(self._slots)))
            block.offer(side, amount, block.apply(ops.ADD, self._dated.named(_MOMENT), float(next(places))), chosen)

        return offer

    def _slot_of(self, name: str) -> int:
        """Among the lasting registers, or -1."""
        return len(self._slots) + self._slots.get((name,), -1 - len(self._slots))

    def _kept(self, block: Block, key: tuple[Any, ...], new: Value, old: Value, moves: _Moves) -> Value:
        """The value as the next date finds it: in registers or cells that last, unless it is a plain constant."""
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
        register = self._slots.setdefault(key, -1 - len(self._slots))
        if new.place != register:  # another lasting register may be overwritten before it is read
            moves.registers[register] = block.copy(new) if new.place < 0 else new
        kind = register, new.is_boolean, False, new.is_blended
        return self._slot_nodes.setdefault(kind, Node(*kind))

    def _compile(self, event: int, state: _State, date: _KindOfDate) -> _Compiled:
        block, moves = Block(self._constants, self._dated, self._spend), _Moves({}, {})
        names: dict[str, Binding] = {name: value for name, value in state.items() if name != _ALIVE}
        market, assets = self._market(block, date.are_fixed), (self._assets, len(self._source.names))
        run = EventRun(block, names, market, *assets, date.is_past, self._offers(block) if date.has_choices else None)
        block.mask = lists.number(state[_ALIVE], "", "")
        try:
            run.run(parse(self._source.events[event].text).tree.body)
            left = {name: _whole(value) for name, value in (run.names | {_ALIVE: block.mask}).items() if name in state}
            following = self._number_of(
                {name: self._kept(block, (name,), left[name], state[name], moves) for name in state}
            )
            stores = {block.emit(ops.COPY, value): register for register, value in moves.registers.items()}
        except ScriptError as error:
            error.node = block.source
            raise
        instructions = without_unused(block.instructions, stores)
        first, used = len(self._code), {instruction.op for instruction in instructions.values()}
        self._code += with_registers(instructions, stores)
        self._sources += [(event, source and Extent.of(source)) for *_, source in instructions.values()]
        self._has_jumps, self._can_blur = self._has_jumps or block.has_jumps, self._can_blur and block.can_blur
        does = ops.PAY in used, ops.STOP in used, ops.SPOT in used, ops.OFFER in used
        return _Compiled(first, len(self._code), *does, following, tuple(block.loads), moves.cells)

    def _block(self, event: int, state: int, time: float) -> _Compiled:
        """Today's spots may be fixed already, while its choices are still open."""
        is_past, row = time < 0, self._history.get(time)
        are_fixed = tuple(spot is not None for spot in row) if row else (is_past,) * len(self._source.names)
        date = _KindOfDate(is_past, time >= self._source.first_choice and not is_past, are_fixed)
        record = self._records.setdefault((event, state, date), Record())
        if (block := self._dated.replay(record)) is None:
            self._dated.start_record()
            block = self._compile(event, self._states[state], date)
            self._dated.keep(record, block)
        self._spend((len(block.loads) + len(block.carries)) // 32)
        return block

    def _calls(self) -> Iterator[_Call]:
        source, cells = self._source, self._dated.cells
        order = sorted((time, k, i) for k, event in enumerate(source.events) for i, time in enumerate(event.times))
        state = self._number_of({**dict(source.state), _ALIVE: 1.0})
        for number, (time, event, place) in enumerate(order):
            if self._states[state][_ALIVE] == 0.0:
                return
            if time <= source.state_as_of:
                continue
            spots = (
                (("spots", asset), spot) for asset, spot in enumerate(self._history.get(time, ())) if spot is not None
            )
            for name, value in (
                ("t", moved_back(time, source.roll) if source.roll else time),
                ("i", place),
                (_MOMENT, number * MAX_SCRIPT_WORK),
                *spots,
            ):
                self._dated.named(name, float(value))
            try:
                block = self._block(event, state, time)
            except ScriptError as error:
                detail = f"{_located(parse(source.events[event].text), error)} (At t = {time:.6g}, i = {place}.)"
                raise refuse(f"/contract/events/{event}/do", detail) from None
            if block.last > block.first and source.events[event].payment_times[place] >= 0:
                yield _Call(event, place, block, [cells[cell] for cell in block.loads])
            for cell, value in [(cell, cells[origin]) for cell, origin in block.carries.items()]:
                cells[cell] = value
            state = block.following

    def program(self) -> Program:
        events, calls, count = self._source.events, list[_Call](), 0
        for call in self._calls():
            calls.append(call)
            if (count := count + call.block.last - call.block.first) > MAX_SCRIPT_INSTRUCTIONS:
                found = f"The script is too large: a path would run over {MAX_SCRIPT_INSTRUCTIONS:,} instructions."
                raise refuse("/contract/events", f"{found} Use fewer dates or shorter loops.")
        code = np.array(self._code, np.int64).reshape(-1, 6)
        registers = int(code[:, 1:5].max(initial=0)) + 1 + len(self._slots)
        code[:, 1:5] %= registers  # the lasting ones come last
        blocks = np.array([call.block[:6] for call in calls], np.int64).reshape(-1, 6)
        times = np.array([events[call.event].times[call.place] for call in calls])
        payment_times = np.array([events[call.event].payment_times[call.place] for call in calls])
        times, payment_times = (rolled_times(by_call, self._source.roll) for by_call in (times, payment_times))
        return Program(
            code=code,
            constants=np.array([*self._constants, *(value for call in calls for value in call.constants)]),
            registers=registers,
            lasting=len(self._slots),
            alive=self._slot_of(_ALIVE),
            chosen=self._slot_of(_CHOSEN),
            spans=blocks[:, :2],
            own_constants=np.cumsum([len(self._constants), *(len(call.constants) for call in calls)])[:-1],
            events=np.array([call.event for call in calls], np.int64),
            times=times,
            payment_times=payment_times,
            pays=blocks[:, 2] > 0,
            stops=blocks[:, 3] > 0,
            chooses=blocks[:, 5] > 0,
            is_settled=not np.any((blocks[:, 4] > 0) & (times > 0)),
            has_jumps=self._has_jumps,
            can_blur=self._can_blur and bool(code[np.isin(code[:, 0], (ops.BELOW, ops.AT_MOST)), 5].any()),
            anchors=np.array(self._source.anchors),
            texts=tuple(event.text for event in events),
            sources=tuple(self._sources),
        )


def _whole(value: Binding | Number) -> Value:
    if isinstance(value, Clash):
        raise ScriptError(value.detail)
    assert not isinstance(value, Partial)  # state is set on every path
    return value


def _located(code: Code, error: ScriptError) -> str:
    detail = str(error)
    if isinstance(error, NotANumberError):
        detail = f"`{code.text(error.node)}` is not a number: {error}. Guard it with an `if`."
    return f"{code.place(error.node) if error.node else 'Line 1, column 1'}: {detail}"


@lru_cache(maxsize=32)
def compiled(source: Source) -> Program:
    return _Compiler(source).program()
