"""The one interpreter. It runs each instruction across paths: for prices, for policies and for the reverse pass."""

import math

import numpy as np

from pricing.arrays import Cube, IndexMatrix, Indices, Matrix, Vector
from pricing.contracts.script import instructions as ops
from pricing.jit import inline, kernel
from pricing.sampling.vector_math import blurred_step, borrowed, exp, log, normal_cdf

PAID, STOPPED, BEST_OFFER, OFFER_MOMENT, MARGIN, MARGIN_UNIT, NOTES = range(7)
"""The rows of the notes that are kept on each path.

- PAID, STOPPED: what the path has been paid, and whether it has stopped.
- BEST_OFFER, OFFER_MOMENT: the most that the choosing side can have in all by taking an offer, and that offer's moment.
- MARGIN, MARGIN_UNIT: for a branch of branches.py, the size and the spread of the margin whose switches it turns.
"""
SAME_MARGIN = 1e-9
"""Margins that differ by less than this share of their spread are one margin, worked out in two ways."""
_LARGEST = 1.7e308


@inline
def _arithmetic(op: int, out: Vector, a: Vector, b: Vector) -> None:
    if op == ops.ADD:
        for p in range(out.size):
            out[p] = a[p] + b[p]
    elif op == ops.SUBTRACT:
        for p in range(out.size):
            out[p] = a[p] - b[p]
    elif op == ops.MULTIPLY:
        for p in range(out.size):
            out[p] = a[p] * b[p]
    elif op == ops.DIVIDE:
        for p in range(out.size):
            out[p] = a[p] / b[p]
    elif op == ops.SQRT:
        for p in range(out.size):
            out[p] = math.sqrt(a[p])
    elif op == ops.EXP:
        for p in range(out.size):
            out[p] = exp(a[p])
    elif op == ops.LOG:
        for p in range(out.size):
            out[p] = log(a[p]) if a[p] > 0.0 else np.nan
    elif op == ops.NORMAL_CDF:
        for p in range(out.size):
            out[p] = normal_cdf(a[p])
    else:
        for p in range(out.size):
            out[p] = a[p] ** b[p] if op == ops.POWER else a[p] % b[p] if op == ops.MODULO else a[p] // b[p]


@inline
def _clear_faults(out: Vector, mask: Vector) -> int:
    """Set results that are not finite to 0. Return the last path under the mask that had one, or -1."""
    is_finite, faulty_path = True, -1
    for p in range(out.size):
        is_finite &= abs(out[p]) < _LARGEST
    for p in range(0 if is_finite else out.size):
        if not abs(out[p]) < _LARGEST:
            out[p], faulty_path = 0.0, p if mask[p] != 0.0 else faulty_path
    return faulty_path


@inline
def _compare_blurred(out: Vector, a: Vector, b: Vector, width: float) -> None:
    for p in range(out.size):
        out[p] = blurred_step(log(min(b[p] / (a[p] + 1e-300), 1e300)) / width)


@inline
def _compare(op: int, out: Vector, a: Vector, b: Vector) -> None:
    if op == ops.BELOW:
        for p in range(out.size):
            out[p] = 1.0 if a[p] < b[p] else 0.0
    elif op == ops.AT_MOST:
        for p in range(out.size):
            out[p] = 1.0 if a[p] <= b[p] else 0.0
    else:
        for p in range(out.size):
            out[p] = 1.0 if a[p] == b[p] else 0.0


@inline
def _scramble(out: Vector, first: int, key: int) -> None:
    """Fill `out` with pseudo-random flags.

    Path p has the chance (p mod 9) / 8 of a 1, so some always get 1, some never.
    """
    for p in range(out.size):
        toss = (key * (2 * (first + p) + 1) * 0.6180339887498949) % 1.0
        out[p] = 1.0 if 8.0 * toss < (first + p) % 9 else 0.0


@inline
def _choose(op: int, out: Vector, a: Vector, b: Vector, c: Vector) -> None:
    if op == ops.SELECT:
        for p in range(out.size):
            out[p] = c[p] * a[p] + (1.0 - c[p]) * b[p]
    elif op == ops.MIN:
        for p in range(out.size):
            out[p] = a[p] if a[p] < b[p] else b[p]
    elif op == ops.MAX:
        for p in range(out.size):
            out[p] = a[p] if a[p] > b[p] else b[p]
    elif op == ops.ABS:
        for p in range(out.size):
            out[p] = abs(a[p])
    else:
        for p in range(out.size):
            out[p] = a[p]


@inline
def discount_of(discounts: Vector, first: int, lane: int) -> float:
    """Return a lane's discount. All paths share one, unless rates are random."""
    return float(discounts[0] if discounts.size == 1 else discounts[np.uint64(first + lane)])


@inline
def _note_offer(notes: Matrix, side: int, discounts: Vector, first: int, a: Vector, b: Vector, c: Vector) -> None:
    """Keep each path's best offer.

    An offer comes on top of what has been paid so far. Of equal offers the first stands.
    """
    paid, best, moments = notes[PAID], notes[BEST_OFFER], notes[OFFER_MOMENT]
    for p in range(a.size):
        worth = side * (paid[p] + discount_of(discounts, first, p) * a[p])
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
    """Hash two integers, with the multiplier of Knuth's MMIX generator."""
    both = (first * 6364136223846793005 + second) * 6364136223846793005
    return both ^ (both >> 29)


@inline
def _trace(row: Indices, pieces: IndexMatrix, a: Vector, b: Vector, c: Vector) -> None:
    """Set the piece of an instruction's output: a hash that names the smooth formula which gave the value.

    The last row of `pieces` has the piece of all payments together.
    """
    op, out, of_a, of_b = row[0], pieces[row[1]], pieces[row[2]], pieces[row[3]]
    for p in range(ops.LANES):
        if op <= ops.SPOT:
            out[p] = 0
        elif op in (ops.COPY, ops.SQRT, ops.EXP, ops.LOG, ops.NORMAL_CDF):
            out[p] = of_a[p]
        elif op in (ops.SELECT, ops.MIN, ops.MAX):
            takes_a = c[p] != 0.0 if op == ops.SELECT else a[p] < b[p] if op == ops.MIN else a[p] > b[p]
            out[p] = _mixed(of_a[p], 1) if takes_a else _mixed(of_b[p], 2)
        elif op == ops.ABS:
            out[p] = _mixed(of_a[p], int(a[p] < 0.0))
        elif op <= ops.EQUAL:
            out[p] = int(a[p] < b[p] if op == ops.BELOW else a[p] <= b[p] if op == ops.AT_MOST else a[p] == b[p])
        elif op == ops.PAY:
            pieces[-1, p] = _mixed(pieces[-1, p], _mixed(of_a[p], 1) if c[p] != 0.0 else 0)
        elif op >= ops.ADD:
            quotient = int(a[p] // b[p]) if op in (ops.FLOOR_DIVIDE, ops.MODULO) and abs(a[p]) < 1e15 * abs(b[p]) else 0
            out[p] = quotient if op == ops.FLOOR_DIVIDE else _mixed(_mixed(of_a[p], of_b[p]), quotient)


@inline
def is_same_margin(margin: float, unit: float, size: float, unit_of_size: float) -> bool:
    """Whether a margin has this size, either as written or with each divided by its unit, which is its spread.

    The allowance must not depend on the size, or `x > 1e-9` would be the same as `x > 0` on only some of the paths.
    """
    as_written, in_units = abs(margin) - size, abs(margin) * unit_of_size - size * unit
    return (abs(as_written) < SAME_MARGIN * unit_of_size) | (abs(in_units) < SAME_MARGIN * unit * unit_of_size)


@inline
def _turn(op: int, out: Vector, a: Vector, b: Vector, notes: Matrix, unit: float) -> None:
    """Turn a switch's outcome round on the branches whose noted margin is this switch's margin."""
    sizes, units = notes[MARGIN], notes[MARGIN_UNIT]
    for p in range(out.size):
        other = 1.0 - out[p] if op >= ops.BELOW else b[p] if out[p] == a[p] else a[p]
        out[p] = other if is_same_margin(b[p] - a[p], unit, sizes[p], units[p]) else out[p]


@kernel
def run_occurrence(
    code: IndexMatrix,
    constants: Vector,
    occurrence: Indices,
    discounts: Vector,
    spots: Matrix,
    registers: Matrix,
    notes: Matrix,
    count: int,
    fault: Vector,
    units: Vector,
    first: int,
    width: float,
    scramble_key: int,
    pieces: IndexMatrix,
) -> None:
    """Run one occurrence on `count` paths, whose `discounts` [path] and `spots` [asset, path] start at the `first`.

    The first fault leaves its place and its operands in `fault`. What follows is optional, and is off if empty or 0:
    - `units` has the spread of each of the occurrence's switches. The paths are then branches, which turn their
      switches.
    - `width` is how far a comparison of a level is blurred to each side, in logs.
    - `scramble_key` makes comparisons come out at random.
    - `pieces` has a row for each register and one for the payments, which `_trace` fills.
    """
    registers, spots, notes, switch = borrowed(registers), borrowed(spots), borrowed(notes), 0
    for place in range(occurrence[ops.FIRST], occurrence[ops.LAST]):
        op, extra, out = code[place, 0], code[place, 5], registers[code[place, 1], :count]
        if op == ops.SPOT_OVER:
            spot, divisor = spots[extra, first:], constants[code[place, 4]]
            for p in range(count):
                out[p] = spot[p] / divisor
            continue
        a, b, c = registers[code[place, 2]], registers[code[place, 3]], registers[code[place, 4]]
        faulty = -1
        if pieces.size:
            _trace(code[place], pieces, a, b, c)
        if op >= ops.ADD:
            _arithmetic(op, out, a, b)
            faulty = _clear_faults(out, c) if extra else -1
        elif op <= ops.DATED:
            constant = constants[extra + (occurrence[ops.OCCURRENCE_CONSTANTS] if op == ops.DATED else 0)]
            for p in range(count):
                out[p] = constant
        elif op <= ops.MAX:
            _choose(op, out, spots[extra, first:] if op == ops.SPOT else a, b, c)
        elif op <= ops.EQUAL and scramble_key:
            _scramble(out, first, place + scramble_key)
        elif op <= ops.EQUAL and width * extra > 0.0:
            _compare_blurred(out, a, b, width)
        elif op <= ops.EQUAL:
            _compare(op, out, a, b)
        elif op == ops.PAY:
            paid = notes[PAID]
            for p in range(count):
                paid[p] += discount_of(discounts, first, p) * c[p] * a[p]
        elif op == ops.STOP:
            stopped = notes[STOPPED]
            for p in range(count):
                stopped[p] += c[p]
        elif op == ops.OFFER:
            _note_offer(notes, extra, discounts, first, a[:count], b, c)
        else:
            for p in range(count):
                faulty = p if c[p] != 0.0 and a[p] == 0.0 else faulty
        if faulty >= 0 and fault[0] < 0:
            fault[0], fault[1], fault[2] = place, a[faulty], b[faulty]
        if units.size and code[place, ops.KIND]:
            _turn(op, out, a, b, notes, units[switch])
            switch += 1


@inline
def _move_note(total: Vector, note: Vector, paths: Indices, first: int, count: int) -> None:
    """Add a note of each lane to its path's total, and clear the note."""
    if paths.size in (0, total.size):
        in_order = total[first:]
        for p in range(count):
            in_order[p] += note[p]
    else:
        for p in range(count):
            total[np.uint64(paths[first + p])] += note[p]
    note[:] = 0.0


@kernel
def run_occurrences(
    totals: Matrix,
    paths: Indices,
    offers: Matrix,
    state: Matrix,
    fault: Vector,
    registers: Matrix,
    pieces: IndexMatrix,
    code: IndexMatrix,
    constants: Vector,
    occurrences: IndexMatrix,
    discounts: Matrix,
    widths: Vector,
    spots: Cube,
    mode: int,
) -> int:
    """Add what each occurrence pays, and its chance of stopping, to `totals`. Return the occurrence at fault, or -1.

    If the spots are those of only some of the totals' paths, `paths` says which. `offers` gets the notes on each path's
    best offer. The lasting registers start from the `state`, and are left in it. `paths`, `offers` and `state` may be
    empty.
    """
    totals, spots, occurrences, notes = (
        borrowed(totals),
        borrowed(spots),
        borrowed(occurrences),
        np.zeros((NOTES, ops.LANES)),
    )
    code, constants, registers, fault = borrowed(code), borrowed(constants), borrowed(registers), borrowed(fault)
    pieces, discounts, no_units, lasting = borrowed(pieces), borrowed(discounts), fault[:0], len(state)
    for first in range(0, spots.shape[2], ops.LANES):
        count = min(ops.LANES, spots.shape[2] - first)
        _copy(registers, len(registers) - lasting, 0, state, 0, first, (lasting, count))
        notes[BEST_OFFER : OFFER_MOMENT + 1] = -np.inf
        for number in range(len(occurrences)):
            occurrence, key = occurrences[number], (31 * number + 1) * (mode == ops.SCRAMBLED)
            arguments = (
                code,
                constants,
                occurrence,
                discounts[number],
                spots[occurrence[ops.ROW]],
                registers,
                borrowed(notes),
                count,
            )
            run_occurrence(*arguments, fault, no_units, first, widths[number], key, pieces)
            if fault[0] >= 0 and mode == ops.STRICT:
                return number
            if fault[0] >= 0 and occurrence[ops.FAULT_COLUMN] != ops.NO_COLUMN:
                totals[occurrence[ops.FAULT_COLUMN]] = np.nan
            fault[0] = -1.0
            for note, column in ((PAID, ops.PAY_COLUMN), (STOPPED, ops.STOP_COLUMN)):
                is_last = number == len(occurrences) - 1 or occurrences[number + 1, column] != occurrence[column]
                if is_last and occurrence[column] != ops.NO_COLUMN:
                    _move_note(totals[occurrence[column]], borrowed(notes)[note], borrowed(paths), first, count)
        _copy(state, 0, first, registers, len(registers) - lasting, 0, (lasting, count))
        _copy(offers, 0, first, notes, BEST_OFFER, 0, (len(offers), count))
    return -1
