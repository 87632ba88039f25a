"""The forward pass for a script's slopes, which runs the script and finds its discontinuities.

A condition has no slope, but moving the spots moves paths across it. That adds the density of its margin at 0, times
the margin's slope, times the jump in value (Daluiso and Facchinetti, 2018). Paths whose margin is within a width of 0
stand for that density, and each such pass of a path near a switch is an edge. The jump is found by a branch: the same
path, run on with that one outcome turned round. So no flag or counter ever takes a blended value.

An occurrence is one event on one date, and a switch is one comparison in it. Its margin is the difference between its
two sides. A lane is one path of the tile, and a tape is a program that has been prepared for a reverse pass.

One condition may be tested many times. A branch turns all switches that have its margin, and only the first of these
switches makes an edge.
"""

import numpy as np

from pricing.arrays import Cube, IndexMatrix, Indices, Matrix, Vector
from pricing.contracts.script import instructions as ops
from pricing.contracts.script.interpreter import (
    MARGIN,
    MARGIN_UNIT,
    NOTES,
    PAID,
    SAME_MARGIN,
    is_same_margin,
    run_occurrence,
)
from pricing.jit import inline, kernel
from pricing.sampling.vector_math import borrowed

SWITCH, SWITCH_ON_STATE, POLE = 1, 2, 3
"""The values of a tape's KIND column. Only a switch that reads the state can repeat a margin of an earlier date.

A pole is an instruction whose slope is unbounded where an operand is 0. Its margin is that operand, or an infinity of
the operand's sign on a path that does not run the instruction.
"""
STORES_END, SWITCHES, DATE_SWITCHES, PAYS, QUIET, CLOSES, OCCURRENCE_FIELDS = range(ops.ROW + 1, ops.ROW + 8)
"""The fields that a tape adds to an occurrence.

- STORES_END: the instructions that set the state run from the occurrence's LAST up to here.
- SWITCHES, DATE_SWITCHES: the numbers of the first switch of the occurrence, and of its date.
- PAYS: whether the occurrence pays.
- QUIET: whether the occurrence neither pays nor touches a state that has a slope.
- CLOSES: whether no later switch can repeat a margin that has come so far.
"""
WIDER = 1.5
"""The widths' bias is measured by comparing them with widths that are larger by this factor."""
OCCURRENCE, PLACE, LANE, SWITCH_NUMBER, LAST_OCCURRENCE, EDGE_FIELDS = range(6)
"""The fields of an edge. At LAST_OCCURRENCE the edge's branch is over, or rejoins its path."""
DENSITY, CHANGE = range(2)
"""The two factors of an edge's jump: the slope of its chance in the margin, and the value that its branch adds."""
NEXT_OCCURRENCE, EDGES, LIVE_BRANCHES, STORED, WORK, HAS_FAULT, PROGRESS_FIELDS = range(7)
"""The fields that say how far a forward pass has come.

STORED counts the stores within a stretch, and WORK counts the instructions that branches have run.
"""


@kernel
def run_taped_occurrence(
    code: IndexMatrix,
    constants: Vector,
    occurrence: Indices,
    discount: Vector,
    spots: Matrix,
    registers: Matrix,
    count: int,
    notes: Matrix,
    units: Vector,
    fault: Vector,
) -> None:
    """Run a tape's occurrence, short of its stores.

    If `units` is not empty, it covers all switches, and the paths are branches.
    """
    turned, no_pieces = borrowed(units)[occurrence[SWITCHES] :], borrowed(code)[:0]
    run_occurrence(
        code, constants, occurrence, discount, spots, registers, notes, count, fault, turned, 0, 0.0, 0, no_pieces
    )


@inline
def _density(margin: float, width: float) -> float:
    """Return the slope of `blurred_step`.

    This kernel is smooth, which keeps the two grids of a multilevel correction close, and its second moment is 0.
    """
    square = (margin / width) ** 2
    return 105.0 / 64.0 * max(1.0 - square, 0.0) ** 2 * (1.0 - 3.0 * square) / width


@inline
def _has_come_before(margins: Matrix, units: Vector, since: int, switch: int, lane: int) -> bool:
    """Whether a switch from `since` up to `switch` had the same margin on this lane.

    `margins` and `units` start at the same switch, from which `since` and `switch` count.
    """
    size = abs(margins[switch, lane])
    for earlier in range(switch - 1, since - 1, -1):
        if is_same_margin(margins[earlier, lane], units[earlier], size, units[switch]):
            return True
    return False


@inline
def _store(code: IndexMatrix, occurrence: Indices, registers: Matrix, count: int) -> None:
    for place in range(occurrence[ops.LAST], occurrence[STORES_END]):
        state, value = registers[code[place, 1]], registers[code[place, 2]]
        for p in range(count):
            state[p] = value[p]


@inline
def _has_same_state(branches: Matrix, branch: int, registers: Matrix, lane: int, lasting: int) -> bool:
    for slot in range(lasting):  # noqa: SIM110
        if branches[slot, branch] != registers[slot, lane]:
            return False
    return True


@kernel
def run_branches(
    code: IndexMatrix,
    constants: Vector,
    occurrences: IndexMatrix,
    discounts: Matrix,
    spots: Cube,
    lanes: Indices,
    branches: Matrix,
    notes: Matrix,
    units: Vector,
) -> None:
    """Run the branches through these occurrences, each branch on the spots of its lane."""
    branch_spots, fault = np.empty((spots.shape[1], lanes.size)), np.zeros(3)
    for number in range(len(occurrences)):
        for asset in range(len(branch_spots)):
            row = spots[occurrences[number, ops.ROW], asset]
            for k in range(lanes.size):
                branch_spots[asset, k] = row[lanes[k]]
        run_taped_occurrence(
            code,
            constants,
            occurrences[number],
            discounts[number],
            branch_spots,
            branches,
            lanes.size,
            notes,
            units,
            fault,
        )
        _store(code, occurrences[number], branches, lanes.size)


@kernel
def forward(
    progress: Indices,
    code: IndexMatrix,
    constants: Vector,
    occurrences: IndexMatrix,
    discounts: Matrix,
    end: int,
    spots: Cube,
    registers: Matrix,
    overwritten: Matrix,
    values: Vector,
    margins: Matrix,
    first_switch: int,
    branches: Matrix,
    notes: Matrix,
    owners: IndexMatrix,
    edges: IndexMatrix,
    jumps: Matrix,
    lasting: int,
    alive: int,
    ends: Indices,
    widths: Vector,
    units: Vector,
    checks: bool,
) -> None:
    """Run the occurrences up to `end`, and list the edges, which are the paths near a switch.

    The pass stops before an occurrence whose edges or branches do not fit their arrays, and can go on from `progress`
    once the arrays have grown. The arguments, from `registers` on, are:

    - `registers` [register, lane]: the first `lasting` are the script's state. The register `alive` is 0 once a path
      has stopped, and its number is -1 if no path can stop.
    - `overwritten` [store, lane] keeps the state that each store replaces, for the way back.
    - `values` [lane] gains what the paths pay, and `margins` [switch, lane] begins at the `first_switch`.
    - `branches` [register, branch] and `notes` hold the running branches, and `owners` has each one's edge and lane.
    - `edges` and `jumps` get a row and a column for each new edge.
    - `ends` [lane]: a path that takes an offer has edges until this occurrence, which ends that date, since they might
      have changed the choice.
    - `widths` and `units` [switch] are the kernel's width, and the scale by which margins are found to be equal.
    - If the pass `checks`, each density is the difference between two widths, which measures their bias.
    """
    spots, registers, margins, occurrences = (
        borrowed(spots),
        borrowed(registers),
        borrowed(margins),
        borrowed(occurrences),
    )
    overwritten, branches, units = borrowed(overwritten), borrowed(branches), borrowed(units)
    count, max_branches, no_units = registers.shape[1], branches.shape[1], units[:0]
    path_notes, branch_spots, edge_of, lane_of = (
        np.zeros((NOTES, count)),
        np.empty((spots.shape[1], max_branches)),
        owners[0],
        owners[1],
    )
    # Without this, each call of the interpreter would count its references to these arrays, by atomic operations.
    code, constants, discounts = borrowed(code), borrowed(constants), borrowed(discounts)
    near_lanes, fault, ignored_fault = np.empty(count + 1, np.int64), np.full(3, -1.0), np.zeros(3)
    branch_discounts = np.empty(max_branches)
    for number in range(progress[NEXT_OCCURRENCE], end):
        occurrence, discount, edge_count, live = (
            occurrences[number],
            discounts[number],
            progress[EDGES],
            progress[LIVE_BRANCHES],
        )
        # First the paths run the occurrence, but do not yet store their new state.
        row, switch = spots[occurrence[ops.ROW]], occurrence[SWITCHES]
        for p in range(count if occurrence[PAYS] else 0):
            path_notes[PAID, p] = 0.0
        run_taped_occurrence(
            code,
            constants,
            occurrence,
            discount,
            row,
            registers,
            count,
            borrowed(path_notes),
            no_units,
            borrowed(fault),
        )
        # Then each path that is near a switch gets an edge, and a branch that starts from its old state.
        for place in range(occurrence[ops.FIRST], occurrence[ops.LAST]):
            if not code[place, ops.KIND]:
                continue
            # An instruction is its operation, its target, and the registers of its operands.
            a, b, width = registers[code[place, 2]], registers[code[place, 3]], widths[switch]
            margin = margins[switch - first_switch]
            for p in range(count):
                margin[p] = b[p] - a[p]
            for p in range(count if code[place, ops.KIND] == POLE else 0):
                operand = b[p] if code[place, 0] == ops.DIVIDE else a[p]
                margin[p] = operand if registers[code[place, 4], p] else np.inf if operand > 0.0 else -np.inf
            reach = WIDER * width if checks else width
            # A switch on the state may repeat a margin of any earlier date, and any other only one of its own date.
            since = occurrence[DATE_SWITCHES] * (code[place, ops.KIND] == SWITCH)
            near_count = np.uint64(0)
            for p in range(count):
                near_lanes[near_count] = p
                near_count += np.uint64(abs(margin[p]) < reach)
            for k in range(near_count):
                p = near_lanes[k]
                has_stopped = alive >= 0 and registers[alive, p] == 0.0 and number > ends[p]
                if abs(margin[p]) < SAME_MARGIN * units[switch] or has_stopped:
                    continue
                if _has_come_before(margins, units[first_switch:], since - first_switch, switch - first_switch, p):
                    continue
                if live == max_branches or edge_count == len(edges):
                    return
                density = _density(margin[p], width) - (_density(margin[p], reach) if checks else 0.0)
                edges[edge_count, OCCURRENCE], edges[edge_count, PLACE], edges[edge_count, LANE] = number, place, p
                edges[edge_count, SWITCH_NUMBER], jumps[DENSITY, edge_count] = (
                    switch,
                    -density if margin[p] > 0.0 else density,
                )
                notes[PAID, live], notes[MARGIN, live] = 0.0, abs(margin[p])
                notes[MARGIN_UNIT, live], edge_of[live], lane_of[live] = units[switch], edge_count, p
                for slot in range(lasting):
                    branches[slot, live] = registers[slot, p]
                edge_count, live = edge_count + 1, live + 1
            switch += 1
        # Now the paths take their payments and their new state.
        for p in range(count if occurrence[PAYS] else 0):
            values[p] += path_notes[PAID, p]
        for place in range(occurrence[ops.LAST], occurrence[STORES_END]):
            before, state = overwritten[progress[STORED]], registers[code[place, 1]]
            for p in range(count):
                before[p] = state[p]
            progress[STORED] += 1
        _store(code, occurrence, registers, count)
        progress[NEXT_OCCURRENCE], progress[EDGES] = number + 1, edge_count
        progress[HAS_FAULT] |= fault[0] >= 0
        if not live:
            continue
        # Last, all branches run the occurrence. One that has stopped or has rejoined its path is retired.
        for asset in range(len(row)):
            for k in range(live):
                branch_spots[asset, k] = row[asset, lane_of[k]]
        for k in range(live if discount.size > 1 else 0):
            branch_discounts[k] = discount[lane_of[k]]
        run_taped_occurrence(
            code,
            constants,
            occurrence,
            borrowed(branch_discounts) if discount.size > 1 else discount,
            borrowed(branch_spots),
            branches,
            live,
            borrowed(notes),
            units,
            borrowed(ignored_fault),
        )
        _store(code, occurrence, branches, live)
        progress[WORK] += live * (occurrence[STORES_END] - occurrence[ops.FIRST])
        for k in range(live if occurrence[PAYS] else 0):
            notes[PAID, k] -= path_notes[PAID, lane_of[k]]
        for k in range(live - 1, -1, -1):
            is_over = number == len(occurrences) - 1 or (
                alive >= 0 and branches[alive, k] + registers[alive, lane_of[k]] == 0.0
            )
            if is_over or (occurrence[CLOSES] and _has_same_state(branches, k, registers, lane_of[k], lasting)):
                jumps[CHANGE, edge_of[k]], edges[edge_of[k], LAST_OCCURRENCE] = notes[PAID, k], number
                live -= 1
                edge_of[k], lane_of[k] = edge_of[live], lane_of[live]
                for note in (PAID, MARGIN, MARGIN_UNIT):
                    notes[note, k] = notes[note, live]
                for slot in range(lasting):
                    branches[slot, k] = branches[slot, live]
        progress[LIVE_BRANCHES] = live
