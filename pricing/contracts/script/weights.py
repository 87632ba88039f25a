"""The weights with which a script compares or adds up its assets, as in `min(spots / initial)`.

They are only guesses at what its value depends on. Whoever uses one tries it first.
"""

from collections.abc import Iterator
from typing import NamedTuple

from pricing.contracts.script import instructions as ops
from pricing.contracts.script.program import Program


class Weight(NamedTuple):
    factor: float
    over: int = -1
    """The lasting register that the spot is divided by, if any."""


Weights = dict[int, Weight]
"""By asset."""


def _scaled(weights: Weights, factor: float) -> Weights:
    return {asset: own._replace(factor=own.factor * factor) for asset, own in weights.items()}


def _of_one(op: int, weights: Weights, number: float | None, slot: int) -> Weights:
    """With a second operand that is a known `number`, or the state in a `slot`, or neither."""
    if op == ops.DIVIDE and slot >= 0:
        return {asset: own._replace(over=slot) for asset, own in weights.items()}
    if op in (ops.MULTIPLY, ops.DIVIDE) and number:
        return _scaled(weights, number if op == ops.MULTIPLY else 1 / number)
    return weights


def _in_occurrence(program: Program, occurrence: int) -> Iterator[Weights]:
    """Those of all its sums and extremes, and those that the levels imply with which it compares single assets."""
    made, numbers, by_levels = dict[int, Weights](), dict[int, float](), Weights()
    first_lasting = program.registers - program.lasting
    for op, out, a, b, _, extra in program.code[slice(*program.spans[occurrence])].tolist():
        first, second = made.get(a, {}), made.get(b, {})
        found, other = Weights(), numbers.get(b if first else a)
        if op == ops.SPOT:
            found = {extra: Weight(1.0)}
        elif op in (ops.COPY, ops.ABS, ops.SQRT, ops.EXP, ops.LOG, ops.NORMAL_CDF):
            found = first
        elif op in (ops.BELOW, ops.AT_MOST) and len(own := first | second) == 1 and other:
            by_levels |= _scaled(own, 1 / other)
        elif op in (ops.ADD, ops.SUBTRACT, ops.MIN, ops.MAX, ops.BELOW, ops.AT_MOST):
            found = _scaled(second, 1.0 if op in (ops.ADD, ops.MIN, ops.MAX) else -1.0) | first
            yield found
        elif op in (ops.MULTIPLY, ops.DIVIDE, ops.SELECT):
            found = _of_one(op, first or second, other, b - first_lasting)
        made[out] = found
        numbers.pop(out, None)
        if op in (ops.CONSTANT, ops.DATED):
            numbers[out] = float(
                program.constants[extra + program.occurrence_constants[occurrence] * (op == ops.DATED)]
            )
    yield by_levels


def weights_in(program: Program) -> Iterator[Weights]:
    """Those that take in every asset which it reads."""
    for occurrences in program.occurrences_by_block:
        yield from (own for own in _in_occurrence(program, occurrences[0]) if len(own) == len(program.assets_read) > 1)
