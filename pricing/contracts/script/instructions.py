"""The instructions that scripts come down to, and the kernel that runs them across paths.

An instruction is a row of op, out, a, b, c and extra. The four in the middle are registers, each with a number for
every path. There are no jumps: both arms of an `if` are run, under masks that are 1 on the paths that take them.
Registers are always finite, so a mask can multiply any of them.
"""

import math

import numpy as np

from pricing.arrays import Cube, IndexMatrix, Indices, Matrix, Vector
from pricing.jit import inline, kernel
from pricing.market.dividends import ALIVE
from pricing.sampling.vector_math import blurred_step, borrowed, exp, log

CONSTANT, DATED, SPOT, COPY, SELECT, ABS, MIN, MAX, BELOW, AT_MOST, EQUAL, PAY, STOP, OFFER, REQUIRE = range(15)
"""`extra` is a constant's place, among all or among the call's own; a spot's asset; or 1 on a comparison that can be
blurred. SELECT is a if c else b.

OFFER notes that the side `extra` may end the contract for a, at the moment b. The PAY that follows has an `extra` of 1.
"""
ADD, SUBTRACT, MULTIPLY, DIVIDE, FLOOR_DIVIDE, MODULO, POWER, SQRT, EXP, LOG = range(15, 25)
"""Arithmetic. If `extra` is 1, a result that is not finite is a fault where the mask c is set, and else becomes 0."""
FIRST, LAST, OWN_CONSTANTS, ROW, PAY_COLUMN, STOP_COLUMN = range(6)
"""Of a call, which is one event on one date: its instructions, where its constants start, its row of the paths, and
its rows of the output."""
BEST, MOMENT = range(2)
"""Of a path's offers: the most that the side can have in all by taking one, and the moment of that one."""
STRICT, LENIENT, SCRAMBLED = range(3)
"""Modes. Only the first has faults. In the last, comparisons come out at random, so that every arm is seen."""

# The paths that are run at a time. The registers in use then fit the first cache, and choosing an op costs little.
LANES = 256
_LARGEST = 1.7e308


@inline
def arithmetic(op: int, out: Vector, a: Vector, b: Vector) -> None:
    if op == ADD:
        for p in range(out.size):
            out[p] = a[p] + b[p]
    elif op == SUBTRACT:
        for p in range(out.size):
            out[p] = a[p] - b[p]
    elif op == MULTIPLY:
        for p in range(out.size):
            out[p] = a[p] * b[p]
    elif op == DIVIDE:
        for p in range(out.size):
            out[p] = a[p] / b[p]
    elif op == SQRT:
        for p in range(out.size):
            out[p] = math.sqrt(a[p])
    elif op == EXP:
        for p in range(out.size):
            out[p] = exp(a[p])
    elif op == LOG:
        for p in range(out.size):
            out[p] = log(a[p]) if a[p] > 0.0 else np.nan
    else:
        for p in range(out.size):
            out[p] = a[p] ** b[p] if op == POWER else a[p] % b[p] if op == MODULO else a[p] // b[p]


@inline
def first_fault(out: Vector, mask: Vector) -> int:
    """The path, or -1."""
    is_finite, found = True, -1
    for p in range(out.size):
        is_finite &= abs(out[p]) < _LARGEST
    for p in range(0 if is_finite else out.size):
        if not abs(out[p]) < _LARGEST:
            out[p], found = 0.0, p if mask[p] != 0.0 else found
    return found


@inline
def _compare_blurred(out: Vector, a: Vector, b: Vector, width: float) -> None:
    for p in range(out.size):
        out[p] = blurred_step(log(min(b[p] / (a[p] + 1e-300), 1e300)) / width)


@inline
def compare(op: int, out: Vector, a: Vector, b: Vector) -> None:
    if op == BELOW:
        for p in range(out.size):
            out[p] = 1.0 if a[p] < b[p] else 0.0
    elif op == AT_MOST:
        for p in range(out.size):
            out[p] = 1.0 if a[p] <= b[p] else 0.0
    else:
        for p in range(out.size):
            out[p] = 1.0 if a[p] == b[p] else 0.0


@inline
def _scramble(out: Vector, first: int, key: int) -> None:
    """Path p has the chance (p mod 9) / 8 of a 1, so that some always say yes and some never."""
    for p in range(out.size):
        toss = (key * (2 * (first + p) + 1) * 0.6180339887498949) % 1.0
        out[p] = 1.0 if 8.0 * toss < (first + p) % 9 else 0.0


@inline
def choose(op: int, out: Vector, a: Vector, b: Vector, c: Vector) -> None:
    if op == SELECT:
        for p in range(out.size):
            out[p] = c[p] * a[p] + (1.0 - c[p]) * b[p]
    elif op == MIN:
        for p in range(out.size):
            out[p] = a[p] if a[p] < b[p] else b[p]
    elif op == MAX:
        for p in range(out.size):
            out[p] = a[p] if a[p] > b[p] else b[p]
    elif op == ABS:
        for p in range(out.size):
            out[p] = abs(a[p])
    else:
        for p in range(out.size):
            out[p] = a[p]


@inline
def load_spots(out: Vector, given: Vector, anchor: float, log_anchor: float) -> None:
    """With an anchor, `given` are logs. They are taken from its own, so that a spot that has not moved is exact."""
    for p in range(out.size if anchor else 0):
        out[p] = anchor * exp(min(given[p] - log_anchor, 600.0)) if given[p] > ALIVE else 0.0
    for p in range(0 if anchor else out.size):
        out[p] = given[p]


@inline
def note_offer(
    best: Vector, moments: Vector, side: int, paid: Vector, discount: float, a: Vector, b: Vector, c: Vector
) -> None:
    """`paid` is what has been paid so far. Of equal offers the first stands."""
    for p in range(paid.size):
        worth = side * (paid[p] + discount * a[p])
        is_better = (c[p] != 0.0) & (worth > best[p])
        best[p], moments[p] = worth if is_better else best[p], b[p] if is_better else moments[p]


@inline
def _copy(
    out: Matrix, out_row: int, out_first: int, given: Matrix, row: int, first: int, size: tuple[int, int]
) -> None:
    for k in range(size[0]):
        target, source = out[out_row + k, out_first:], given[row + k, first:]
        for p in range(size[1]):
            target[p] = source[p]


@inline
def _mixed(first: int, second: int) -> int:
    """A hash, on the multiplier of Knuth's MMIX generator."""
    both = (first * 6364136223846793005 + second) * 6364136223846793005
    return both ^ (both >> 29)


@inline
def _trace(row: Indices, pieces: IndexMatrix, a: Vector, b: Vector, c: Vector) -> None:
    """A register's piece names the smooth formula that gave its value. The last row has that of all payments."""
    op, out, of_a, of_b = row[0], pieces[row[1]], pieces[row[2]], pieces[row[3]]
    for p in range(LANES):
        if op <= SPOT:
            out[p] = 0
        elif op in (COPY, SQRT, EXP, LOG):
            out[p] = of_a[p]
        elif op in (SELECT, MIN, MAX):
            takes_a = c[p] != 0.0 if op == SELECT else a[p] < b[p] if op == MIN else a[p] > b[p]
            out[p] = _mixed(of_a[p], 1) if takes_a else _mixed(of_b[p], 2)
        elif op == ABS:
            out[p] = _mixed(of_a[p], int(a[p] < 0.0))
        elif op <= EQUAL:
            out[p] = int(a[p] < b[p] if op == BELOW else a[p] <= b[p] if op == AT_MOST else a[p] == b[p])
        elif op == PAY:
            pieces[-1, p] = _mixed(pieces[-1, p], _mixed(of_a[p], 1) if c[p] != 0.0 else 0)
        elif op >= ADD:
            quotient = int(a[p] // b[p]) if op in (FLOOR_DIVIDE, MODULO) and abs(a[p]) < 1e15 * abs(b[p]) else 0
            out[p] = quotient if op == FLOOR_DIVIDE else _mixed(_mixed(of_a[p], of_b[p]), quotient)


@kernel
def run(
    totals: Matrix,
    offers: Matrix,
    state: Matrix,
    fault: Vector,
    registers: Matrix,
    pieces: IndexMatrix,
    code: IndexMatrix,
    constants: Vector,
    calls: IndexMatrix,
    discounts: Vector,
    widths: Vector,
    spots: Cube,
    anchors: Matrix,
    mode: int,
) -> None:
    """Add what each call pays, and its chance of stopping, to `totals`. A fault leaves its call, place and operands.

    These may be empty: `offers`; the `state`, which the lasting registers start from and are left in; and `pieces`,
    which else has a row for each register and one more.
    """
    totals, registers, spots = borrowed(totals), borrowed(registers), borrowed(spots)
    for first in range(0, spots.shape[2], LANES):
        count = min(LANES, spots.shape[2] - first)
        _copy(registers, len(registers) - len(state), 0, state, 0, first, (len(state), count))
        for call in range(len(calls)):
            for place in range(calls[call, FIRST], calls[call, LAST]):
                op, extra, out = code[place, 0], code[place, 5], registers[code[place, 1], :count]
                a, b, c = registers[code[place, 2]], registers[code[place, 3]], registers[code[place, 4]]
                faulty = -1
                if pieces.size:
                    _trace(code[place], pieces, a, b, c)
                if op >= ADD:
                    arithmetic(op, out, a, b)
                    faulty = first_fault(out, c) if extra else -1
                elif op <= DATED:
                    constant = constants[extra + (calls[call, OWN_CONSTANTS] if op == DATED else 0)]
                    for p in range(count):
                        out[p] = constant
                elif op == SPOT:
                    load_spots(out, spots[calls[call, ROW], extra, first:], anchors[0, extra], anchors[1, extra])
                elif op <= MAX:
                    choose(op, out, a, b, c)
                elif op <= EQUAL and mode == SCRAMBLED:
                    _scramble(out, first, place + 31 * call + 1)
                elif op <= EQUAL and widths[call] * extra > 0.0:
                    _compare_blurred(out, a, b, widths[call])
                elif op <= EQUAL:
                    compare(op, out, a, b)
                elif op == PAY:
                    paid, discount = totals[calls[call, PAY_COLUMN], first:], discounts[call]
                    for p in range(count):
                        paid[p] += discount * c[p] * a[p]
                elif op == STOP:
                    stopped = totals[calls[call, STOP_COLUMN], first:]
                    for p in range(count):
                        stopped[p] += c[p]
                elif op == OFFER and offers.size:
                    paid = totals[calls[call, PAY_COLUMN], first : first + count]
                    note_offer(offers[BEST, first:], offers[MOMENT, first:], extra, paid, discounts[call], a, b, c)
                elif op == REQUIRE:
                    for p in range(count):
                        faulty = p if c[p] != 0.0 and a[p] == 0.0 else faulty
                if faulty >= 0 and mode == STRICT:
                    fault[0], fault[1], fault[2], fault[3] = call, place, a[faulty], b[faulty]
                    return
        _copy(state, 0, first, registers, len(registers) - len(state), 0, (len(state), count))
