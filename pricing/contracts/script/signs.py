"""Which payments of a script can be shown to have one sign, whatever the path."""

import numpy as np

from pricing.arrays import Array
from pricing.contracts.script import instructions as ops
from pricing.contracts.script.program import Program

_Signs = tuple[bool, bool]
"""Whether a number may be negative, and whether it may be positive."""
_ZERO, _NOT_NEGATIVE, _ANY = (False, False), (False, True), (True, True)


def _either(a: _Signs, b: _Signs) -> _Signs:
    return a[0] or b[0], a[1] or b[1]


def _signs_of(op: int, a: _Signs, b: _Signs) -> _Signs:
    if op in (ops.SPOT, ops.ABS, ops.SQRT, ops.EXP, ops.NORMAL_CDF, ops.BELOW, ops.AT_MOST, ops.EQUAL):
        return _NOT_NEGATIVE
    if op in (ops.ADD, ops.SELECT, ops.SUBTRACT):
        return _either(a, b[::-1] if op == ops.SUBTRACT else b)
    if op in (ops.MULTIPLY, ops.DIVIDE):
        return (a[0] and b[1]) or (a[1] and b[0]), (a[0] and b[0]) or (a[1] and b[1])
    if op in (ops.MIN, ops.MAX):
        return (a[0] or b[0], a[1] and b[1]) if op == ops.MIN else (a[0] and b[0], a[1] or b[1])
    return a if op == ops.COPY else _NOT_NEGATIVE if op == ops.POWER and not a[0] else _ANY


def _paid_by_block(program: Program, occurrences: Array, signs: list[_Signs]) -> _Signs:
    """Return the signs that a block's pay() can have, and update the `signs` of each register.

    A lasting register keeps every sign that it has ever had.
    """
    paid, first_lasting = _ZERO, program.registers - program.lasting
    for op, out, a, b, _, extra in program.code[slice(*program.spans[occurrences[0]])].tolist():
        out_signs = _signs_of(op, signs[a], signs[b])
        if op in (ops.CONSTANT, ops.DATED):
            values = program.constants[extra + program.occurrence_constants[occurrences] * (op == ops.DATED)]
            out_signs = bool(values.min() < 0), bool(values.max() > 0)
        elif op == ops.PAY and not extra:
            paid = _either(paid, signs[a])
        signs[out] = _either(signs[out], out_signs) if out >= first_lasting else out_signs
    return paid


def may_cost(program: Program) -> Array:
    """Return whether each occurrence has a pay() that may go against the side that chooses."""
    signs, can_cost = [_NOT_NEGATIVE] * program.registers, np.zeros(program.times.size, bool)
    lasting = slice(program.registers - program.lasting, None)
    while True:  # until the state can have no further signs
        before = signs[lasting]
        for occurrences in program.occurrences_by_block:
            can_cost[occurrences] = _paid_by_block(program, occurrences, signs)[program.side < 0]
        if signs[lasting] == before:
            return can_cost
