"""The weights with which a script compares or adds up its assets, as in `min(spots / initial)`.

The weights are only guesses at what the script's value depends on. A caller must try a guess before relying on it.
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
"""The weight of each asset, by the asset's number."""


def _scaled(weights: Weights, factor: float) -> Weights:
    return {asset: weight._replace(factor=weight.factor * factor) for asset, weight in weights.items()}


def _of_one(op: int, weights: Weights, number: float | None, slot: int) -> Weights:
    """Return the weights after an operation with a known `number`, with the state in `slot`, or with neither."""
    if op == ops.DIVIDE and slot >= 0:
        return {asset: weight._replace(over=slot) for asset, weight in weights.items()}
    if op in (ops.MULTIPLY, ops.DIVIDE) and number:
        return _scaled(weights, number if op == ops.MULTIPLY else 1 / number)
    return weights


def _in_occurrence(program: Program, occurrence: int) -> Iterator[Weights]:
    """Yield the weights of each sum and extreme in an occurrence.

    The last weights are those implied by the levels with which the occurrence compares single assets.
    """
    made, numbers, by_levels = dict[int, Weights](), dict[int, float](), Weights()
    first_lasting = program.registers - program.lasting
    for op, out, a, b, _, extra in program.code[slice(*program.spans[occurrence])].tolist():
        first, second = made.get(a, {}), made.get(b, {})
        out_weights, known_operand = Weights(), numbers.get(b if first else a)
        if op == ops.SPOT:
            out_weights = {extra: Weight(1.0)}
        elif op in (ops.COPY, ops.ABS, ops.SQRT, ops.EXP, ops.LOG, ops.NORMAL_CDF):
            out_weights = first
        elif op in (ops.BELOW, ops.AT_MOST) and len(compared := first | second) == 1 and known_operand:
            by_levels |= _scaled(compared, 1 / known_operand)
        elif op in (ops.ADD, ops.SUBTRACT, ops.MIN, ops.MAX, ops.BELOW, ops.AT_MOST):
            out_weights = _scaled(second, 1.0 if op in (ops.ADD, ops.MIN, ops.MAX) else -1.0) | first
            yield out_weights
        elif op in (ops.MULTIPLY, ops.DIVIDE, ops.SELECT):
            out_weights = _of_one(op, first or second, known_operand, b - first_lasting)
        made[out] = out_weights
        numbers.pop(out, None)
        if op in (ops.CONSTANT, ops.DATED):
            numbers[out] = float(
                program.constants[extra + program.occurrence_constants[occurrence] * (op == ops.DATED)]
            )
    yield by_levels


def weights_in(program: Program) -> Iterator[Weights]:
    """Yield the sets of weights that take in every asset which the program reads."""
    for occurrences in program.occurrences_by_block:
        yield from (
            weights
            for weights in _in_occurrence(program, occurrences[0])
            if len(weights) == len(program.assets_read) > 1
        )
