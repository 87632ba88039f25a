"""Numbers that are the same on every path and change with the date: `t`, `i`, past spots, counters, `levels[i]`.

Compiling an event for one date records the arithmetic done on them, and each decision that they settled. On another
date only that record is run again. If every decision comes out as before, the same instructions serve.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, NamedTuple, TypeVar

T = TypeVar("T")
# A recorded step takes about this share of the time of a step of the compiler.
_STEPS_IN_WORK = 8


@dataclass(frozen=True, eq=False, slots=True)
class DatedNumber:
    cell: int


class _Step(NamedTuple):
    function: Callable[..., Any]
    out: int
    operands: tuple[int, ...]


@dataclass
class DecisionTree(Generic[T]):
    """Steps up to a decision, and what follows each of its outcomes; or the last steps, and what was compiled."""

    steps: Sequence[_Step] = ()
    decided_by: int | None = None
    outcomes: dict[float, "DecisionTree[T]"] = field(default_factory=dict)
    compiled: T | None = None


def folded(function: Callable[..., Any], *operands: float) -> float | None:
    """Return the function's value, or None if that is not a finite number."""
    try:
        value = float(function(*operands))
    except (ArithmeticError, ValueError, LookupError):
        return None
    return value if math.isfinite(value) else None


class DatedNumbers:
    """The dated numbers' values on the date at hand.

    One calculation always has one cell, so records can share a start.
    """

    def __init__(self, spend: Callable[[int], None]) -> None:
        self.cells: list[float] = []
        self._spend, self._named = spend, dict[Hashable, DatedNumber]()
        self._lookups, self._lookups_by_id = dict[Any, Any](), dict[int, tuple[Any, Any]]()
        self.start_record()

    def start_record(self) -> None:
        self._steps, self._done = list[_Step](), set[DatedNumber]()
        self._decisions, self._is_repeatable = dict[int, tuple[list[_Step], float]](), True

    def named(self, name: Hashable, value: float | None = None) -> DatedNumber:
        if (number := self._named.get(name)) is None:
            number = self._named[name] = DatedNumber(len(self.cells))
            self.cells.append(0.0)
        if value is not None:
            self.cells[number.cell] = value
        return number

    def cell_of(self, number: float | DatedNumber) -> int:
        return (number if isinstance(number, DatedNumber) else self.named(number, number)).cell

    def apply(self, function: Callable[..., Any], *operands: float | DatedNumber) -> DatedNumber | None:
        """Record a calculation and return its result.

        If the result is not a number, return None. What is compiled after that holds for this date alone.
        """
        cells = tuple(map(self.cell_of, operands))
        if (value := folded(function, *(self.cells[cell] for cell in cells))) is None:
            self._is_repeatable = False
            return None
        if (number := self.named((function, cells), value)) not in self._done:
            self._done.add(number)
            self._steps.append(_Step(function, number.cell, cells))
        self._spend(2)
        return number

    def decided(self, number: float | DatedNumber) -> float:
        """Return the number's value, and record that what is compiled from here on depends on that value."""
        if not isinstance(number, DatedNumber):
            return number
        if number.cell not in self._decisions:
            self._decisions[number.cell], self._steps = (self._steps, self.cells[number.cell]), []
        return self.cells[number.cell]

    def looked_up(self, table: tuple[Any, ...], place: DatedNumber) -> Any:
        """Return `table[place]` without recording a decision.

        The result is None if the table has more than plain numbers, or no such place.
        """
        if id(table) not in self._lookups_by_id:  # hashing a long table on every date would be slow
            self._lookups_by_id[id(table)] = table, self._lookup(table)
        return self._read(self._lookups_by_id[id(table)][1], place)

    def _lookup(self, table: tuple[Any, ...]) -> Any:
        """Return a function from a place to the table's entry. A table of lists gets one for each column."""
        self._spend(1 + len(table) // 16)
        if table and isinstance(table[0], tuple):
            return tuple(map(self._lookup, zip(*table, strict=True)))
        # Flags are better decided: what they rule out then takes no instructions.
        if not all(isinstance(entry, float) for entry in table) or {*table} <= {0.0, 1.0}:
            return None
        return self._lookups.setdefault(table, lambda place: table[int(place)] if place.is_integer() else math.nan)

    def _read(self, lookup: Any, place: DatedNumber) -> Any:
        if not isinstance(lookup, tuple):
            return lookup and self.apply(lookup, place)
        row = tuple(self._read(column, place) for column in lookup)
        return None if None in row else row

    def keep(self, record: DecisionTree[T], compiled: T) -> None:
        """Add to `record` the steps and decisions since `start_record`, and what they were compiled to."""
        if not self._is_repeatable:
            return
        for cell, (steps, outcome) in self._decisions.items():
            record.steps, record.decided_by = steps, cell
            record = record.outcomes.setdefault(outcome, DecisionTree())
        record.steps, record.compiled = self._steps, compiled

    def replay(self, record: DecisionTree[T] | None) -> T | None:
        """Run the record on this date's cells. Return what was compiled for a date with the same decisions, or None."""
        cells = self.cells
        while record:
            self._spend(1 + len(record.steps) // _STEPS_IN_WORK)
            for function, out, operands in record.steps:
                if (value := folded(function, *[cells[cell] for cell in operands])) is None:
                    return None
                cells[out] = value
            if record.decided_by is None:
                return record.compiled
            record = record.outcomes.get(cells[record.decided_by])
        return None
