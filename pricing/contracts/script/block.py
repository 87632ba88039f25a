"""The instructions of one occurrence. What is known without a path is worked out here, and takes no instruction."""

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from pricing.contracts.script import instructions as ops
from pricing.contracts.script.dated import DatedNumber, DatedNumbers, folded
from pricing.contracts.script.extremes import RATE_PLANE
from pricing.contracts.script.syntax import ScriptError

_FOLDS: dict[int, Callable[..., Any]] = {
    ops.ADD: operator.add,
    ops.SUBTRACT: operator.sub,
    ops.MULTIPLY: operator.mul,
    ops.DIVIDE: operator.truediv,
    ops.FLOOR_DIVIDE: operator.floordiv,
    ops.MODULO: operator.mod,
    ops.POWER: math.pow,
    ops.SQRT: math.sqrt,
    ops.EXP: math.exp,
    ops.LOG: math.log,
    ops.NORMAL_CDF: lambda x: 0.5 * math.erfc(-x / math.sqrt(2)),
    ops.ABS: abs,
    ops.MIN: min,
    ops.MAX: max,
    ops.BELOW: operator.lt,
    ops.AT_MOST: operator.le,
    ops.EQUAL: operator.eq,
}
_COMPARISONS = (ops.BELOW, ops.AT_MOST, ops.EQUAL)
_EFFECTS = (ops.PAY, ops.STOP, ops.OFFER, ops.REQUIRE)
_LINEAR = (ops.ADD, ops.SUBTRACT, ops.MULTIPLY)


@dataclass(eq=False, slots=True)
class Node:
    """A number that depends on the path."""

    place: int
    """The place of the instruction that makes the number; or if negative, the register that keeps it between dates."""
    is_boolean: bool = False
    is_level: bool = False
    """Whether the number is positive and in proportion to this date's spots, so that its distribution has no atom."""
    is_blended: bool = False
    """Whether the number depends on a comparison that is blurred for Greeks, and so may lie between two outcomes."""


Number = float | DatedNumber | Node


class Instruction(NamedTuple):
    op: int
    operands: tuple[int | None, ...]
    """The places of the operands a, b and c."""
    extra: int
    source: Any
    """The instruction's node in the syntax tree."""


def is_boolean(value: Number) -> bool:
    return value.is_boolean if isinstance(value, Node) else value in (0.0, 1.0)


def _is_blended(*values: Number | None) -> bool:
    return any(isinstance(value, Node) and value.is_blended for value in values)


def _is_level(value: Number | None) -> bool:
    return isinstance(value, Node) and value.is_level


def _shrinks(op: int, a: Number, b: Number | None) -> bool:
    """Whether the operation scales by a constant of at most 1 in size, and so cannot overflow."""
    if op == ops.DIVIDE:
        return isinstance(b, float) and abs(b) >= 1
    return op == ops.MULTIPLY and any(isinstance(factor, float) and abs(factor) <= 1 for factor in (a, b))


def not_a_number(op: int, a: float, b: float) -> str:
    if op in (ops.DIVIDE, ops.FLOOR_DIVIDE, ops.MODULO) and b == 0:
        return "it divides by 0"
    if op in (ops.LOG, ops.SQRT):
        return f"it takes the {'log' if op == ops.LOG else 'root'} of {a:.6g}"
    return f"it raises {a:.6g} to the power {b:.6g}" if op == ops.POWER else "it overflows"


class NotANumberError(ScriptError):
    """Some arithmetic fails on every path."""


class Block:
    def __init__(self, constants: dict[float, int], dated: DatedNumbers, spend: Callable[[int], None]) -> None:
        """The block adds its constants to the program's `constants`. `spend` is told of all work, and may refuse it."""
        self.instructions: list[Instruction] = []
        self.mask: Number = 1.0
        """The mask is 1 on the paths that run what is now being compiled."""
        self.source: Any = None
        self.dated, self.loads = dated, dict[int, int]()
        """`loads` maps the cell of each dated number that the instructions read to its place among those numbers."""
        self.has_jumps, self.can_blur = False, True
        self._constants, self.spend, self._known = constants, spend, dict[tuple[Any, ...], Node]()
        self._opposites = dict[Node, Node]()

    def _place(self, value: Number) -> int:
        if isinstance(value, Node):
            return value.place
        if isinstance(value, DatedNumber):
            return self._node(ops.DATED, extra=self.loads.setdefault(value.cell, len(self.loads))).place
        return self._node(ops.CONSTANT, extra=self._constants.setdefault(value, len(self._constants))).place

    def emit(self, op: int, *operands: Number | None, extra: int = 0) -> int:
        places = tuple(None if operand is None else self._place(operand) for operand in operands)
        self.instructions.append(Instruction(op, places, extra, self.source))
        self.spend(4)
        return len(self.instructions) - 1

    def _node(self, op: int, *operands: Number | None, extra: int = 0, **kind: bool) -> Node:
        """Emit an instruction and return its node, or return the node of an identical earlier instruction."""
        if (node := self._known.get(key := (op, operands, extra))) is None:
            node = self._known[key] = Node(self.emit(op, *operands, extra=extra), **kind)
        return node

    def spot(self, column: int) -> Node:
        return self._node(ops.SPOT, extra=column, is_level=True)

    def rate_factor(self, assets: int) -> Node:
        """Return the short rate's column, as in `RATE_PLANE`.

        It is not marked as a level: it moves far less than a spot.
        """
        return self._node(ops.SPOT, extra=RATE_PLANE * assets)

    def copy(self, value: Node) -> Node:
        return self._node(ops.COPY, value)

    def offer(self, side: int, amount: Number, moment: Number, chosen: Node) -> Number:
        """Emit an offer.

        The paths whose `chosen` moment is this one are paid the amount and stop. Return their mask.
        """
        self.emit(ops.OFFER, amount, moment, self.mask, extra=side)
        is_chosen = self._node(ops.EQUAL, chosen, moment, is_boolean=True)
        taken = self.both(self.mask, is_chosen)
        self.emit(ops.PAY, amount, None, taken, extra=1)
        self.emit(ops.STOP, None, None, taken)
        self.mask, self.can_blur = self.both(self.mask, self.negation(is_chosen)), False
        return taken

    def pay(self, amount: Number) -> None:
        self.emit(ops.PAY, amount, None, self.mask)

    def select(self, condition: Number, a: Number, b: Number) -> Number:
        """Return `a if condition else b`. The condition must be a boolean."""
        self.spend(1)
        if not isinstance(condition, Node):
            return a if condition else b
        if a == b or (a, b) == (1.0, 0.0):
            return a if a == b else condition
        if condition in self._opposites:  # The negation itself is then seldom needed.
            return self.select(self._opposites[condition], b, a)
        kind = {"is_boolean": is_boolean(a) and is_boolean(b), "is_blended": _is_blended(a, b, condition)}
        selected = self._node(ops.SELECT, a, b, condition, **kind)
        if (a, b) == (0.0, 1.0):
            self._opposites[selected] = condition
        return selected

    def truth(self, value: Number) -> Number:
        return value if is_boolean(value) else self.negation(self.apply(ops.EQUAL, value, 0.0))

    def negation(self, condition: Number) -> Number:
        return self.select(condition, 0.0, 1.0)

    def both(self, a: Number, b: Number) -> Number:
        return self.select(a, b, 0.0)

    def union(self, a: Number, b: Number) -> Number:
        """Return the union of two masks that share no path."""
        if not isinstance(a, Node) or not isinstance(b, Node):
            return self.select(a, 1.0, b) if a != 0.0 else b
        return self._node(ops.ADD, a, b, is_boolean=True, is_blended=_is_blended(a, b))

    def apply(self, op: int, a: Number, b: Number | None = None) -> Number:
        """Return the operation's result: folded if the operands are known, and otherwise simplified or emitted."""
        self.spend(1)
        if not isinstance(a, Node) and not isinstance(b, Node):
            if (value := self._folded(op, *((a,) if b is None else (a, b)))) is not None:
                return value
            if self.mask == 1.0:
                raise NotANumberError(not_a_number(op, self.dated.decided(a), self.dated.decided(b or 0.0)))
        elif (simpler := self._simplified(op, a, b)) is not None:
            return simpler
        return self._comparison(op, a, b) if op in _COMPARISONS else self._arithmetic(op, a, b)

    def _folded(self, op: int, *operands: float | DatedNumber) -> Number | None:
        if isinstance(operands[0], float) and isinstance(operands[-1], float):
            return folded(_FOLDS[op], *operands)  # type: ignore[arg-type]
        value = self.dated.apply(_FOLDS[op], *operands)
        return self.dated.decided(value) if value and op in _COMPARISONS else value

    def _is_scaled_level(self, level: Number | None, factor: Number | None) -> bool:
        is_known = isinstance(factor, float | DatedNumber)
        return _is_level(level) and is_known and self.apply(ops.BELOW, 0.0, factor) == 1.0

    def _simplified(self, op: int, a: Number, b: Number | None) -> Number | None:
        """Return a cheaper equivalent of the operation, or None if there is none."""
        if (op, b) in ((ops.MULTIPLY, 1.0), (ops.DIVIDE, 1.0), (ops.ADD, 0.0), (ops.SUBTRACT, 0.0)):
            return a
        if op == ops.MULTIPLY and 0.0 in (a, b):  # Registers are always finite, so this is 0 on every path.
            return 0.0
        if (op, a) in ((ops.ADD, 0.0), (ops.MULTIPLY, 1.0)):
            return b
        if (op, b) == (ops.POWER, 2.0):
            return self.apply(ops.MULTIPLY, a, a)
        if op in (ops.MIN, ops.MAX) and b is not None and is_boolean(a) and is_boolean(b):
            return self.both(a, b) if op == ops.MIN else self.select(a, 1.0, b)
        # A function of a flag alone is a choice between two numbers, which stays right if the flag is blended.
        if isinstance(a, Node) and a.is_boolean and isinstance(b, float):
            yes, no = folded(_FOLDS[op], 1.0, b), folded(_FOLDS[op], 0.0, b)
        elif isinstance(b, Node) and b.is_boolean and isinstance(a, float):
            yes, no, a = folded(_FOLDS[op], a, 1.0), folded(_FOLDS[op], a, 0.0), b
        else:
            return None
        return None if yes is None or no is None else self.select(a, yes, no)

    def _comparison(self, op: int, a: Number, b: Number | None) -> Node:
        is_blurred = op != ops.EQUAL and (self._is_scaled_level(a, b) or self._is_scaled_level(b, a))
        self.has_jumps, self.can_blur = True, self.can_blur and not _is_blended(a, b)
        return self._node(op, a, b, extra=int(is_blurred), is_boolean=True, is_blended=is_blurred)

    def _arithmetic(self, op: int, a: Number, b: Number | None) -> Node:
        self.has_jumps |= op in (ops.FLOOR_DIVIDE, ops.MODULO)
        self.can_blur &= op in _LINEAR or not _is_blended(b if op == ops.DIVIDE else a, b)
        is_level = (
            (op in (ops.MULTIPLY, ops.DIVIDE) and self._is_scaled_level(a, b))
            or (op == ops.MULTIPLY and self._is_scaled_level(b, a))
            or (op in (ops.ADD, ops.MIN, ops.MAX) and _is_level(a) and _is_level(b))
        )
        is_flag = op == ops.MULTIPLY and b is not None and is_boolean(a) and is_boolean(b)
        kind = {"is_boolean": is_flag, "is_level": is_level, "is_blended": _is_blended(a, b)}
        can_fail = op >= ops.ADD and not (is_flag or _shrinks(op, a, b))
        return self._node(op, a, b, self.mask, extra=1, **kind) if can_fail else self._node(op, a, b, **kind)


def without_unused(instructions: list[Instruction], stores: dict[int, int]) -> dict[int, Instruction]:
    """Return, by their places, the instructions that store, have an effect or can fail, and all that these read.

    Much else is compiled, such as every spot for `spots[0]`, or the mask of an `else` that is not there.
    """
    needed: set[int | None] = set(stores)
    for place, (op, operands, extra, _) in reversed(list(enumerate(instructions))):
        if place in needed or op in _EFFECTS or (op >= ops.ADD and extra):
            needed |= {place, *operands}
    return {place: instruction for place, instruction in enumerate(instructions) if place in needed}


def with_registers(instructions: dict[int, Instruction], stores: dict[int, int]) -> list[tuple[int, ...]]:
    """Allocate registers, and return the rows of code.

    A register is used again after its last reader, but never as that reader's output. `stores` maps the place of each
    instruction that sets a lasting register to that register.
    """
    last_readers = {place: at for at, instruction in instructions.items() for place in instruction.operands}
    registers, free, rows, count = dict[int, int](), list[int](), [], 0
    for at, (op, operands, extra, _) in instructions.items():
        if not free:
            free, count = [count], count + 1
        registers[at] = free.pop()
        read = [0 if place is None else registers.get(place, place) for place in (*operands, None, None, None)[:3]]
        rows.append((op, stores.get(at, registers[at]), *read, extra))
        done = (place for place in {*operands, at} if place in registers and last_readers.get(place, at) == at)
        free += sorted(registers[place] for place in done if place is not None)
    return rows
