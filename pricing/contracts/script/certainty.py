"""Which payments of a script are the same on every path, and so need no allowance for paths that have not come up."""

import numpy as np

from pricing.arrays import Array
from pricing.contracts.script import instructions as ops
from pricing.contracts.script.program import Program


def _pays_by_path(program: Program, occurrence: int) -> bool:
    """Whether a payment of this occurrence's block reads a spot or the state."""
    varying = set(range(program.registers - program.lasting, program.registers))
    for op, out, *registers, extra in program.code[slice(*program.spans[occurrence])].tolist():
        pairs = zip(registers, ops.operands_read(op, extra), strict=True)
        varies = op == ops.SPOT or any(is_read and register in varying for register, is_read in pairs)
        if op == ops.PAY and varies:
            return True
        varying = varying | {out} if varies else varying - {out}
    return False


def certain_flows(program: Program) -> Array:
    """Return whether the flow at each paying time is the same on every path.

    Nothing is random before the first choice, or before the first spot that is read after today.
    """
    reads_spots, by_path = np.zeros((2, program.times.size), bool)
    for occurrences, _ in program.observations:
        reads_spots[occurrences] = True
    for occurrences in program.occurrences_by_block:
        by_path[occurrences] = _pays_by_path(program, int(occurrences[0]))
    is_random = by_path & np.logical_or.accumulate((reads_spots & (program.times > 0)) | program.chooses)
    return ~np.isin(program.paying_times, program.payment_times[is_random])
