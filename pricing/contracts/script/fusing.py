"""Shorter code for a program that is only ever run forwards.

Most of a book's time goes on daily events such as `min(spots / initial) < level`. Each of its ratios takes three passes
over the paths: to copy the spot, to spread the constant, and to divide. One instruction does all three.
"""

from dataclasses import replace

import numpy as np

from pricing.contracts.script import instructions as ops
from pricing.contracts.script.program import Program

_PURE = (ops.CONSTANT, ops.SPOT)


def _fused(rows: list[list[int]], first_lasting: int) -> list[bool]:
    """Change one block's rows in place, and return which are still needed."""
    made_by, is_needed = dict[int, int](), [row[0] not in _PURE or row[1] >= first_lasting for row in rows]
    for place, row in enumerate(rows):
        op, out, *registers, extra = row
        sources = [
            made_by.get(register)
            for register, is_read in zip(registers, ops.operands_read(op, extra), strict=True)
            if is_read
        ]
        makers = [rows[source] for source in sources if source is not None]
        if op == ops.DIVIDE and not extra and [maker[0] for maker in makers] == [ops.SPOT, ops.CONSTANT]:
            rows[place] = [ops.SPOT_OVER, out, 0, 0, makers[1][5], makers[0][5]]
        else:
            for source in (source for source in sources if source is not None):
                is_needed[source] = True
        made_by[out] = place
    return is_needed


def _blocks(program: Program) -> list[list[int]]:
    """Return the code's spans. Occurrences that merging made from one share their registers, and count as one block."""
    assert program.totals is not None
    origins = program.totals.origins
    firsts, lasts = np.full(origins.max(initial=0) + 1, len(program.code)), np.zeros(origins.max(initial=0) + 1, int)
    np.minimum.at(firsts, origins, program.spans[:, 0])
    np.maximum.at(lasts, origins, program.spans[:, 1])
    return list(np.unique(np.column_stack([firsts, lasts])[origins], axis=0).tolist())


def fused(program: Program) -> Program:
    """Return a joined program with its instructions fused. The results are the same to the last digit."""
    rows, is_needed = program.code.tolist(), np.ones(len(program.code), bool)
    for first, last in _blocks(program):
        block = rows[first:last]
        is_needed[first:last] = _fused(block, program.registers - program.lasting)
        rows[first:last] = block
    code, places = np.array(rows, np.int64).reshape(-1, 6)[is_needed], np.cumsum([0, *is_needed])
    return replace(program, code=code, spans=places[program.spans])
