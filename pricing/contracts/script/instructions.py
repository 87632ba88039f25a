"""The instructions that scripts come down to.

An instruction is a row of op, out, a, b, c and extra. The four in the middle are registers, each with a number for
every path. There are no jumps: both arms of an `if` are run, under masks that are 1 on the paths that take them.
Registers are always finite, so a mask can multiply any of them.
"""

CONSTANT, DATED, SPOT, COPY, SELECT, ABS, MIN, MAX, BELOW, AT_MOST, EQUAL, PAY, STOP, OFFER, REQUIRE = range(15)
"""The instructions that are not arithmetic.

`extra` is a constant's place, among all constants or for DATED among the occurrence's; a spot's column; or 1 on a
comparison that can be blurred. SELECT is a if c else b.

OFFER notes that the side `extra` may end the contract for a, at the moment b. The PAY that follows has an `extra` of 1.
"""
ADD, SUBTRACT, MULTIPLY, DIVIDE, FLOOR_DIVIDE, MODULO, POWER, SQRT, EXP, LOG, NORMAL_CDF = range(15, 26)
"""Arithmetic. If `extra` is 1, a result that is not finite is a fault where the mask c is set, and else becomes 0."""
SPOT_OVER = 26
"""A spot divided by a constant, whose place is in the column of c. Only fusing.py makes this instruction."""
KIND, HAS_SLOPE = 6, 7
"""The columns that a tape adds to an instruction."""
FIRST, LAST, OCCURRENCE_CONSTANTS, ROW, PAY_COLUMN, STOP_COLUMN, FAULT_COLUMN = range(7)
"""The fields of an occurrence, which is one event on one date.

They are its span of instructions, where its constants start, its row of the paths, and its three rows of the output.
The output's row at FAULT_COLUMN becomes NaN if the occurrence has a fault.
"""
NO_COLUMN = -1
"""This stands in place of a row of the output that is not wanted."""
STRICT, LENIENT, SCRAMBLED = range(3)
"""The interpreter's modes.

Only STRICT stops at a fault. SCRAMBLED decides comparisons at random, to reach every arm.
"""
LANES = 256
"""This many paths are run at a time. The registers in use then fit the first cache, and choosing an op costs little."""


def operands_read(op: int, extra: int) -> tuple[bool, bool, bool]:
    """Return whether an instruction reads a, b and c. An operand that is not read names register 0."""
    if op in (PAY, STOP, REQUIRE):
        return op != STOP, False, True
    is_unary = op in (COPY, ABS, SQRT, EXP, LOG, NORMAL_CDF)
    return op > SPOT, op > SPOT and not is_unary, op in (SELECT, OFFER) or (op >= ADD and bool(extra))
