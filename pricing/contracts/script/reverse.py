"""The reverse pass for a script's slopes, which runs the script backwards."""

import numpy as np

from pricing.arrays import Cube, IndexMatrix, Indices, Matrix, Vector
from pricing.contracts.script import instructions as ops
from pricing.contracts.script.branches import LANE, OCCURRENCE, PLACE, QUIET, STORES_END, run_taped_occurrence
from pricing.contracts.script.interpreter import NOTES, discount_of
from pricing.jit import inline, kernel
from pricing.sampling.nets import REPLICATES
from pricing.sampling.vector_math import borrowed


@inline
def _partials(op: int, out: float, a: float, b: float, c: float) -> tuple[float, float]:
    """Return the partial derivatives of an instruction's output in a and in b."""
    if op == ops.SELECT:
        return c, 1.0 - c
    if op in (ops.MIN, ops.MAX):
        return (0.0, 1.0) if out == b else (1.0, 0.0)
    if op == ops.MULTIPLY:
        return b, a
    if op == ops.DIVIDE:
        return 1.0 / b, -out / b
    return 1.0, 1.0 if op == ops.ADD else -1.0


@inline
def _reverse_binary(
    op: int, adjoint: Vector, a_adjoint: Vector, b_adjoint: Vector, out: Vector, a: Vector, b: Vector, c: Vector
) -> None:
    """Add the output's adjoint, times each partial derivative, to the adjoints of a and b.

    An arm that is not taken has an adjoint of 0, and is skipped because its derivatives may be NaN.
    """
    for p in range(adjoint.size):
        a_adjoint[p] += adjoint[p] * _partials(op, out[p], a[p], b[p], c[p])[0] if adjoint[p] != 0.0 else 0.0
    for p in range(adjoint.size):
        b_adjoint[p] += adjoint[p] * _partials(op, out[p], a[p], b[p], c[p])[1] if adjoint[p] != 0.0 else 0.0


@inline
def _reverse_function(
    op: int, adjoint: Vector, a_adjoint: Vector, b_adjoint: Vector, out: Vector, a: Vector, b: Vector
) -> None:
    """Pass the output's adjoint back through a power or a function of one operand.

    Where a derivative is infinite, as at the root of 0, the operand is held there by a floor, and has no slope itself.
    """
    for p in range(adjoint.size if op == ops.POWER else 0):
        if adjoint[p] != 0.0 and a[p] != 0.0:
            a_adjoint[p] += adjoint[p] * b[p] * out[p] / a[p]
            b_adjoint[p] += adjoint[p] * out[p] * np.log(abs(a[p]))
    for p in range(adjoint.size if op == ops.NORMAL_CDF else 0):
        a_adjoint[p] += adjoint[p] * np.exp(-0.5 * a[p] * a[p]) / np.sqrt(2.0 * np.pi)
    for p in range(0 if op in (ops.POWER, ops.NORMAL_CDF) else adjoint.size):
        inverse = 1.0 / (a[p] if op == ops.LOG else 2.0 * out[p]) if a[p] > 0.0 else 0.0
        sign = -1.0 if op == ops.ABS and a[p] < 0.0 else 1.0
        a_adjoint[p] += adjoint[p] * (out[p] if op == ops.EXP else inverse if op >= ops.SQRT else sign)


@kernel
def _unwind_occurrence(
    code: IndexMatrix,
    occurrence: Indices,
    discounts: Vector,
    registers: Matrix,
    adjoints: Matrix,
    columns: Indices,
    edges: IndexMatrix,
    jumps: Vector,
    paths: Indices,
    paying: Vector,
    log_adjoints: Matrix,
    discount_adjoint: Vector,
) -> None:
    """Run one occurrence backwards. A register's adjoint is the derivative of the path's value in that register.

    Each lane has one of the `columns` of `log_adjoints`.
    """
    registers, adjoints, log_adjoints = borrowed(registers), borrowed(adjoints), borrowed(log_adjoints)
    count, edge = columns.size, jumps.size - 1
    for place in range(occurrence[STORES_END] - 1, occurrence[ops.FIRST] - 1, -1):
        op, out, adjoint = code[place, 0], registers[code[place, 1]], adjoints[code[place, 1], :count]
        a, b, c = registers[code[place, 2]], registers[code[place, 3]], registers[code[place, 4]]
        a_adjoint, b_adjoint = adjoints[code[place, 2]], adjoints[code[place, 3]]
        while edge >= 0 and edges[edge, PLACE] == place:
            a_adjoint[edges[edge, LANE]] -= jumps[edge]
            b_adjoint[edges[edge, LANE]] += jumps[edge]
            edge -= 1
        if op == ops.PAY:
            for p in range(count):
                weight = discount_of(discounts, 0, p) * c[p] * paying[p]
                a_adjoint[p] += weight
                discount_adjoint[paths[p] & (REPLICATES - 1)] += weight * a[p]
        elif op == ops.SPOT:
            log_adjoint = log_adjoints[code[place, 5]]
            for p in range(count):
                log_adjoint[np.uint64(columns[p])] += adjoint[p] * out[p]
        elif code[place, ops.HAS_SLOPE] and (op in (ops.COPY, ops.ABS) or op >= ops.POWER):
            _reverse_function(op, adjoint, a_adjoint, b_adjoint, out, a, b)
        elif code[place, ops.HAS_SLOPE]:
            _reverse_binary(op, adjoint, a_adjoint, b_adjoint, out, a, b, c)
        for p in range(count):
            adjoint[p] = 0.0


@kernel
def backward(
    code: IndexMatrix,
    constants: Vector,
    occurrences: IndexMatrix,
    discounts: Matrix,
    first_occurrence: int,
    spots: Cube,
    final_state: Matrix,
    overwritten: Matrix,
    edges: IndexMatrix,
    jumps: Vector,
    adjoints: Matrix,
    log_adjoints: Cube,
    columns: Indices,
    discount_adjoints: Matrix,
    paths: Indices,
    paying: Vector,
) -> None:
    """Take the `adjoints` [register, lane] back from the last of the `occurrences` to `first_occurrence`.

    Each lane is one of the `paths`, which gives its replicate, and its payments have the weight in `paying`. An
    occurrence that is QUIET is run on its edges alone, in spare registers.
    """
    spots, log_adjoints, occurrences, discounts = (
        borrowed(spots),
        borrowed(log_adjoints),
        borrowed(occurrences),
        borrowed(discounts),
    )
    overwritten, edges, jumps, code = borrowed(overwritten), borrowed(edges), borrowed(jumps), borrowed(code)
    discount_adjoints, lasting, spare_lanes = borrowed(discount_adjoints), len(final_state), min(jumps.size, paths.size)
    (size, count), stored, end, no_units = adjoints.shape, len(overwritten), jumps.size, paying[:0]
    registers, notes, ignored_fault = np.zeros((size, count)), np.zeros((NOTES, count)), np.zeros(3)
    spare, spare_adjoints = np.zeros((size, spare_lanes)), np.zeros((size, spare_lanes))
    few_spots, few_columns = np.empty((spots.shape[1], spare_lanes)), np.empty(spare_lanes, np.int64)
    for slot in range(lasting):
        for p in range(count):
            registers[slot, p] = final_state[slot, p]
    for number in range(len(occurrences) - 1, first_occurrence - 1, -1):
        occurrence, discount, first = occurrences[number], discounts[number], end
        row, sums = (
            spots[occurrence[ops.ROW]],
            (paths, paying, log_adjoints[occurrence[ops.ROW]], discount_adjoints[number]),
        )
        for place in range(occurrence[STORES_END] - 1, occurrence[ops.LAST] - 1, -1):
            stored -= 1
            state, before = registers[code[place, 1]], overwritten[stored]
            for p in range(count):
                state[p] = before[p]
        while first and edges[first - 1, OCCURRENCE] == number:
            first -= 1
        edges_here, jumps_here, end = edges[first:end], jumps[first:end], first
        if not occurrence[QUIET] or len(edges_here) > count:
            run_taped_occurrence(
                code, constants, occurrence, discount, row, registers, count, notes, no_units, ignored_fault
            )
            _unwind_occurrence(code, occurrence, discount, registers, adjoints, columns, edges_here, jumps_here, *sums)
        elif len(edges_here):
            for k in range(len(edges_here)):
                lane, edges_here[k, LANE] = edges_here[k, LANE], k
                few_columns[k] = columns[lane]
                for slot in range(lasting):
                    spare[slot, k] = registers[slot, lane]
                for asset in range(len(row)):
                    few_spots[asset, k] = row[asset, lane]
            run_taped_occurrence(
                code, constants, occurrence, discount, few_spots, spare, len(edges_here), notes, no_units, ignored_fault
            )
            _unwind_occurrence(
                code,
                occurrence,
                discount,
                spare,
                spare_adjoints,
                few_columns[: len(edges_here)],
                edges_here,
                jumps_here,
                *sums,
            )
