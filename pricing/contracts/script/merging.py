"""One program for several markets, which does their common work only once; and one program for several trades.

Markets that differ in one asset read the same spots of all the others, and mostly do the same first steps with them. An
instruction whose op and operands have been seen before is therefore not repeated (Cocke's value numbering, 1970).
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from pricing.arrays import Vector
from pricing.contracts.script import instructions as ops
from pricing.contracts.script.block import Instruction, with_registers
from pricing.contracts.script.extremes import moved_columns
from pricing.contracts.script.fusing import fused
from pricing.contracts.script.program import BY_OCCURRENCE, Program, Totals


class _MergedBlock:
    """One block of a program, for all the markets.

    Lasting registers are numbered from -1 down: each market's in turn, and last one that says whether the path is alive
    in any market.
    """

    def __init__(self, program: Program, occurrence: int, markets: Sequence[Sequence[int]]) -> None:
        self._program, self._span = program, range(*program.spans[occurrence].tolist())
        self._instructions, self._stores, self._seen = list[Instruction](), dict[int, int](), dict[object, int]()
        self.ends = [0]
        """Where the instructions of each market end."""
        for market, columns in enumerate(markets):
            self._add_market(market, columns)
            self.ends.append(len(self._instructions))
        if program.stops[occurrence] and program.alive >= 0:
            self._note_any_alive(len(markets))
        self.sources = [instruction.source for instruction in self._instructions]
        self.code = with_registers(dict(enumerate(self._instructions)), self._stores)

    def _lasting(self, market: int, slot: int) -> int:
        return -1 - market * self._program.lasting - slot

    def _emit(self, instruction: Instruction) -> int:
        self._instructions.append(instruction)
        return len(self._instructions) - 1

    def _add_market(self, market: int, columns: Sequence[int]) -> None:
        program, first_lasting = self._program, self._program.registers - self._program.lasting
        values = {first_lasting + slot: self._lasting(market, slot) for slot in range(program.lasting)}
        for place, (op, out, *registers, extra) in zip(self._span, program.code[self._span].tolist(), strict=True):
            if op == ops.STOP:
                continue
            pairs = zip(registers, ops.operands_read(op, extra), strict=True)
            operands = tuple(values[register] if is_read else None for register, is_read in pairs)
            instruction = Instruction(op, operands, columns[extra] if op == ops.SPOT else extra, program.sources[place])
            # The mask of some arithmetic only says where a result that is not a number is a fault.
            key = op, operands[:2] if op >= ops.ADD else operands, instruction.extra
            if op in (ops.PAY, ops.REQUIRE):
                self._emit(instruction)
            elif out >= first_lasting:
                self._stores[self._emit(instruction)] = values[out]
            else:
                values[out] = (
                    self._seen[key] if key in self._seen else self._seen.setdefault(key, self._emit(instruction))
                )

    def _note_any_alive(self, markets: int) -> None:
        source, alive = self._instructions[-1].source, self._lasting(0, self._program.alive)
        for market in range(markets):
            sizes = self._emit(Instruction(ops.ABS, (self._lasting(market, self._program.alive),), 0, source))
            alive = self._emit(Instruction(ops.MAX, (alive, sizes), 0, source))
        self._stores[self._emit(Instruction(ops.COPY, (alive,), 0, source))] = self._lasting(markets, 0)
        self.ends[-1] = len(self._instructions)


def merged(program: Program, markets: Sequence[Sequence[int]], anchors: Vector) -> Program:
    """Return one program for all the `markets`, with a row of the output for each.

    Each market lists the places of the program's assets among the `anchors`. An occurrence that pays becomes one
    occurrence for each market. Registers keep their values from one of these occurrences to the next.
    """
    assert not program.side, "a choice needs a policy in each market"
    code, sources, spans_of = list[tuple[int, ...]](), list[Any](), dict[int, list[tuple[int, int]]]()
    value_columns = np.arange(program.column_count)
    columns = [moved_columns(value_columns, np.array(places), anchors.size).tolist() for places in markets]
    for occurrences in program.occurrences_by_block:
        block, first = _MergedBlock(program, int(occurrences[0]), columns), len(code)
        ends = block.ends if program.pays[occurrences[0]] else [0, block.ends[-1]]
        spans_of[int(program.spans[occurrences[0], 0])] = [
            (first + start, first + end) for start, end in pairwise(ends)
        ]
        code, sources = code + block.code, sources + block.sources
    by_occurrence = [spans_of[first] for first in program.spans[:, 0].tolist()]
    rows, lasting = np.array(code, np.int64).reshape(-1, 6), len(markets) * program.lasting + 1
    registers = int(rows[:, 1:5].max(initial=0)) + 1 + lasting
    rows[:, 1:5] %= registers
    origins = np.repeat(np.arange(len(by_occurrence)), list(map(len, by_occurrence)))
    starts_alive = [market * program.lasting + program.alive for market in range(len(markets))] + [lasting - 1]
    return replace(
        program.only(origins),
        code=rows,
        registers=registers,
        lasting=lasting,
        alive=0 if program.alive >= 0 else -1,
        spans=np.array([span for spans in by_occurrence for span in spans], np.int64).reshape(-1, 2),
        anchors=anchors,
        sources=tuple(sources),
        totals=Totals(
            size=len(markets),
            of_occurrences=np.array([market for spans in by_occurrence for market in range(len(spans))], np.int64),
            origins=origins,
            alive=[lasting - 1 - slot for slot in starts_alive] if program.alive >= 0 else [],
        ),
    )


def joined(programs: Sequence[Program]) -> Program:
    """Return one program that runs the occurrences of all the `programs` in the order of time.

    A date's spots are then read while they are in the cache. The programs read the same paths, and each keeps separate
    totals, constants and lasting registers. The joined program cannot say where in a script a fault is, so it is only
    for a walker that marks faults.
    """
    if len(programs) == 1:
        return programs[0]
    scratch, lasting = max(p.registers - p.lasting for p in programs), sum(p.lasting for p in programs)
    codes, by_occurrence, of_occurrences, origins, alive = [], dict[str, list[Any]](), [], [], list[int]()
    lives = list[tuple[int, float]]()
    instructions = constants = slots = totals = original_occurrences = 0
    for program in programs:
        code, first_lasting = program.code.copy(), program.registers - program.lasting
        code[:, 1:5] += (code[:, 1:5] >= first_lasting) * (scratch + slots - first_lasting)
        code[code[:, 0] == ops.CONSTANT, 5] += constants
        codes.append(code)
        moved = replace(
            program, spans=program.spans + instructions, occurrence_constants=program.occurrence_constants + constants
        )
        for name in BY_OCCURRENCE:
            by_occurrence.setdefault(name, []).append(getattr(moved, name))
        occurrences = np.arange(program.times.size)
        program_totals = program.totals or Totals(1, 0 * occurrences, occurrences, [])
        of_occurrences.append(totals + program_totals.of_occurrences)
        origins.append(original_occurrences + program_totals.origins)
        alive += (slots + np.flatnonzero(program.start(1))).tolist()
        lives.append((slots + program.alive if program.alive >= 0 else -1, float(program.times.max(initial=0.0))))
        instructions, constants = instructions + len(code), constants + program.constants.size
        slots, totals = slots + program.lasting, totals + program_totals.size
        original_occurrences += int(program_totals.origins.max(initial=-1)) + 1
    fields: dict[str, Any] = {name: np.concatenate(parts) for name, parts in by_occurrence.items()}
    whole = replace(
        programs[0],
        code=np.vstack(codes),
        constants=np.concatenate([program.constants for program in programs]),
        registers=scratch + lasting,
        lasting=lasting,
        alive=-1,
        is_settled=all(program.is_settled for program in programs),
        has_jumps=any(program.has_jumps for program in programs),
        totals=Totals(totals, np.concatenate(of_occurrences), np.concatenate(origins), alive, tuple(lives)),
        **fields,
    )
    return fused(whole.only(np.argsort(fields["times"], kind="stable")))
