"""From a script to its program: the events in the order of their dates, with the state carried between them.

State that is the same on every path is folded away, as are past dates. An event is compiled again only when something
that it folds has changed, so a daily one usually takes two blocks, however many dates it has.
"""

import ast
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from pricing.contracts.script import instructions as ops
from pricing.contracts.script import lists
from pricing.contracts.script.block import Block, Node, NotANumberError, Number, with_registers
from pricing.contracts.script.event import Binding, Clash, EventRun, Partial
from pricing.contracts.script.lists import Value
from pricing.contracts.script.program import Program
from pricing.contracts.script.syntax import Code, ScriptError, parse
from pricing.contracts.underlying import Basket, Extreme
from pricing.errors import refuse
from pricing.limits import MAX_SCRIPT_INSTRUCTIONS, MAX_SCRIPT_WORK

_ALIVE = "<alive>"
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
    history: tuple[tuple[float, tuple[float, ...]], ...] | None = None
    """Past dates with their spots. Without it, past dates are skipped."""


class _Compiled(NamedTuple):
    first: int
    last: int
    pays: bool
    stops: bool
    reads_spots: bool
    following: int
    """The number of the state that it leaves."""


@lru_cache(maxsize=128)
def names_read(text: str) -> frozenset[str]:
    code = parse(text)
    updated = (node.target for node in ast.walk(code.tree) if isinstance(node, ast.AugAssign))
    return frozenset(node.id for node in (*code.names(ast.Load), *updated) if isinstance(node, ast.Name))


class _Compiler:
    def __init__(self, source: Source) -> None:
        self._source, self._parameters, self._work = source, dict(source.parameters), 0
        self._assets = {name: place for place, name in enumerate(source.names) if name is not None}
        self._constants, self._slots, self._slot_nodes = dict[float, int](), dict[Any, int](), dict[Any, Node]()
        self._states, self._numbers = list[_State](), dict[tuple[Value, ...], int]()
        self._code, self._sources = list[tuple[int, ...]](), list[tuple[int, Any]]()
        self._has_jumps, self._can_blur = False, True

    def _spend(self, work: int) -> None:
        self._work += work
        if self._work > MAX_SCRIPT_WORK:
            found = f"The script is too large: unrolling its loops and dates takes over {MAX_SCRIPT_WORK:,} steps."
            raise ScriptError(f"{found} Use fewer, or keep `i` and `t` out of an event that has many dates.")

    def _number_of(self, state: _State) -> int:
        self._spend(sum(lists.size(lists.shape(value)) for value in state.values()) // 16)
        if (number := self._numbers.setdefault(tuple(state.values()), len(self._states))) == len(self._states):
            self._states.append(state)
        return number

    def _market(self, block: Block, place: int, time: float, past: tuple[float, ...] | None) -> Callable[[str], Any]:
        def spots() -> Value:
            block.spend(len(self._source.names))
            return past or tuple(map(block.spot, range(len(self._source.names))))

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
            "t": lambda: time,
            "i": lambda: float(place),
        }
        return lambda name: made[name]() if name in made else self._parameters.get(name)

    def _kept(self, block: Block, key: tuple[Any, ...], new: Value, old: Value, moves: dict[int, Node]) -> Value:
        """The value as the next date finds it: in registers that last, where it depends on the path."""
        if new is old:
            return new
        if isinstance(new, tuple):
            before = old if isinstance(old, tuple) and len(old) == len(new) else (0.0,) * len(new)
            pairs = enumerate(zip(new, before, strict=True))
            block.spend(len(new) // 16)
            return tuple(a if a is b else self._kept(block, (*key, k), a, b, moves) for k, (a, b) in pairs)
        if not isinstance(new, Node):
            return new
        register = self._slots.setdefault(key, -1 - len(self._slots))
        if new.place != register:  # another lasting register may be overwritten before it is read
            moves[register] = block.copy(new) if new.place < 0 else new
        kind = register, new.is_boolean, False, new.is_blended
        return self._slot_nodes.setdefault(kind, Node(*kind))

    def _compile(self, event: int, place: int, time: float, state: _State, past: tuple[float, ...] | None) -> _Compiled:
        code, block, moves = (
            parse(self._source.events[event].text),
            Block(self._constants, self._spend),
            dict[int, Node](),
        )
        names: dict[str, Binding] = {name: value for name, value in state.items() if name != _ALIVE}
        market = self._market(block, place, time, past)
        run = EventRun(block, names, market, self._assets, len(self._source.names), is_past=time < 0)
        block.mask = lists.number(state[_ALIVE], "", "")
        try:
            run.run(code.tree.body)
            left = {name: _whole(value) for name, value in (run.names | {_ALIVE: block.mask}).items() if name in state}
            following = self._number_of(
                {name: self._kept(block, (name,), left[name], state[name], moves) for name in state}
            )
            stores = {block.emit(ops.COPY, value): register for register, value in moves.items()}
        except ScriptError as error:
            raise refuse(f"/contract/events/{event}/do", _located(code, block.source, error, place, time)) from None
        first, used = len(self._code), {own.op for own in block.instructions}
        self._code += with_registers(block.instructions, stores)
        self._sources += [(event, own.source) for own in block.instructions]
        self._has_jumps, self._can_blur = self._has_jumps or block.has_jumps, self._can_blur and block.can_blur
        return _Compiled(first, len(self._code), ops.PAY in used, ops.STOP in used, ops.SPOT in used, following)

    def _calls(self) -> Iterator[tuple[int, int, _Compiled]]:
        """Each one's event, its place among that event's dates, and its block."""
        source, known = self._source, dict[tuple[Any, ...], _Compiled]()
        order = sorted((time, k, i) for k, event in enumerate(source.events) for i, time in enumerate(event.times))
        state, history = self._number_of({**dict(source.state), _ALIVE: 1.0}), dict(source.history or ())
        is_dated = [bool(names_read(event.text) & {"i", "t"}) for event in source.events]
        for time, event, place in order:
            if self._states[state][_ALIVE] == 0.0:
                return
            if time < 0 and source.history is None:
                continue
            key = event, state, time if is_dated[event] or time < 0 else None
            if key not in known:
                known[key] = self._compile(event, place, time, self._states[state], history.get(time))
            state = known[key].following
            if known[key].last > known[key].first and source.events[event].payment_times[place] >= 0:
                yield event, place, known[key]

    def program(self) -> Program:
        events, calls = self._source.events, list(self._calls())
        if (count := sum(block.last - block.first for _, _, block in calls)) > MAX_SCRIPT_INSTRUCTIONS:
            found = f"The script is too large: a path would run {count:,} instructions, and may run"
            raise refuse("/contract/events", f"{found} {MAX_SCRIPT_INSTRUCTIONS:,}. Use fewer dates or shorter loops.")
        code = np.array(self._code, np.int64).reshape(-1, 6)
        registers = int(code[:, 1:5].max(initial=0)) + 1 + len(self._slots)
        code[:, 1:5] %= registers  # the lasting ones come last
        blocks = np.array([block[:5] for _, _, block in calls], np.int64).reshape(-1, 5)
        times = np.array([events[event].times[place] for event, place, _ in calls])
        return Program(
            code=code,
            constants=np.array(list(self._constants)),
            registers=registers,
            spans=blocks[:, :2],
            events=np.array([event for event, _, _ in calls], np.int64),
            times=times,
            payment_times=np.array([events[event].payment_times[place] for event, place, _ in calls]),
            pays=blocks[:, 2] > 0,
            stops=blocks[:, 3] > 0,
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


def _located(code: Code, node: Any, error: ScriptError, place: int, time: float) -> str:
    detail = str(error)
    if isinstance(error, NotANumberError):
        detail = f"`{code.text(node)}` is not a number: {error}. Guard it with an `if`."
    return f"{code.place(node) if node else 'Line 1, column 1'}: {detail} (At t = {time:.6g}, i = {place}.)"


@lru_cache(maxsize=32)
def compiled(source: Source) -> Program:
    return _Compiler(source).program()
