"""The instructions that scripts come down to.

An instruction is a row of op, out, a, b, c and extra. The four in the middle are registers, each with a number for
every path. There are no jumps: both arms of an `if` are run, under masks that are 1 on the paths that take them.
Registers are always finite, so a mask can multiply any of them.
"""

CONSTANT, DATED, SPOT, COPY, SELECT, ABS, MIN, MAX, BELOW, AT_MOST, EQUAL, PAY, STOP, OFFER, REQUIRE = range(15)
"""`extra` is a constant's place, among all or among the occurrence's own; a spot's column; or 1 on a comparison that can be
blurred. SELECT is a if c else b.

OFFER notes that the side `extra` may end the contract for a, at the moment b. The PAY that follows has an `extra` of 1.
"""
ADD, SUBTRACT, MULTIPLY, DIVIDE, FLOOR_DIVIDE, MODULO, POWER, SQRT, EXP, LOG, NORMAL_CDF = range(15, 26)
"""Arithmetic. If `extra` is 1, a result that is not finite is a fault where the mask c is set, and else becomes 0."""
SPOT_OVER = 26
"""A spot over a constant, whose place is in the column of c. It is only in code that fusing.py has made."""
KIND, HAS_SLOPE = 6, 7
"""The columns that a tape adds to an instruction."""
FIRST, LAST, OCCURRENCE_CONSTANTS, ROW, PAY_COLUMN, STOP_COLUMN, FAULT_COLUMN = range(7)
"""An occurrence is one event on one date. Its fields are its span of instructions, where its constants start, its row of the
paths, and its rows of the output. The last of those becomes not a number if the occurrence has a fault."""
NO_COLUMN = -1
"""In place of a row of the output, for what is not wanted."""
STRICT, LENIENT, SCRAMBLED = range(3)
"""Modes. Only the first stops at a fault. In the last, comparisons come out at random, so that every arm is seen."""
LANES = 256
"""This many paths are run at a time. The registers in use then fit the first cache, and choosing an op costs little."""


def operands_read(op: int, extra: int) -> tuple[bool, bool, bool]:
    """Whether an instruction reads a, b and c. The registers of the others are named as 0."""
    if op in (PAY, STOP, REQUIRE):
        return op != STOP, False, True
    is_unary = op in (COPY, ABS, SQRT, EXP, LOG, NORMAL_CDF)
    return op > SPOT, op > SPOT and not is_unary, op in (SELECT, OFFER) or (op >= ADD and bool(extra))
