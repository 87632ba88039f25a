"""A script's policy on paths that are already there, and on the branches that a reverse pass takes from them."""

from collections.abc import Callable

import numpy as np

from pricing.arrays import Indices, Matrix, Vector
from pricing.contracts.script.program import Offered
from pricing.contracts.script.tape import Turn
from pricing.methods.exercise.approximation import Approximation
from pricing.methods.exercise.script_stages import GAIN_MOMENT, ScriptStages
from pricing.paths import Paths


class PolicyOnPaths:
    """A script's policy on a tile of paths, as the `Choices` of tape.py. As in the lower bound, it holds on today."""

    def __init__(self, stages: ScriptStages, policy: Approximation, of_branches: Approximation, paths: Paths) -> None:
        """Follow `policy` on the paths. The policy `of_branches` decides on their branches.

        A branch stands for a path on the edge of a condition, but keeps the spots of the path that it leaves, which lie
        beyond the edge. No path is ever in such a state, so `of_branches` must decide there as it does on the edge.
        """
        self._stages, self._policies, program = stages, (of_branches, policy), stages.program
        sample, lanes = program.sample(paths), np.arange(paths.count)
        self._logs, self._rows = paths.logs, paths.rows([stage.time for stage in stages.all])
        self._starts = np.zeros((stages.last + 2, program.lasting, paths.count))
        self._starts[0] = program.start(paths.count)
        self.moments, self.ends = np.zeros(paths.count), np.full(paths.count, -1)

        def advance(stage: int, paths: Indices, registers: Matrix) -> Offered:
            occurrences = stages.occurrences[stage]
            rows, row_places = np.unique(sample.rows[occurrences], return_inverse=True)
            part = sample._replace(
                spots=sample.spots[rows].take(paths, axis=2), rows=row_places, discounts=sample.discounts[occurrences]
            )
            offered = stages.programs[stage].advance(part, registers)
            self._starts[stage + 1][:, paths] = registers
            return offered

        paid = self._follow(np.zeros_like(lanes), lanes, advance, are_paths=True)
        self._paid_from = np.cumsum(paid[::-1], axis=0)[::-1]

    def _follow(
        self, births: Indices, lanes: Indices, advance: Callable[[int, Indices, Matrix], Offered], are_paths: bool
    ) -> Matrix:
        """[stage, walker]: what the holder is paid. A walker is a path or a branch.

        Each walker starts in the stage of its birth, with the registers that the path in its lane had there.
        """
        stages, paid = self._stages, np.zeros((self._stages.last + 1, lanes.size))
        walkers, registers = lanes[:0], self._starts[0][:, :0]
        for stage, occurrences in enumerate(stages.occurrences):
            born = np.flatnonzero(births == stage)
            walkers, registers = np.append(walkers, born), np.hstack([registers, self._starts[stage][:, lanes[born]]])
            if not walkers.size:
                continue
            offered = advance(stage, walkers, registers := np.ascontiguousarray(registers))
            paid[stage, walkers] = offered.paid
            if not stages.all[stage].exercisable:
                continue
            state = stages.state_of(
                self._logs[self._rows[stage]].take(lanes[walkers], axis=1), None, offered, registers
            )
            takes, payoff = stages.margins(stage, state, self._policies[are_paths]) >= 0, stages.payoff(stage, state)
            paid[stage, walkers[takes]] += stages.side * payoff[takes]
            if are_paths:
                self.moments[walkers[takes]], self.ends[walkers[takes]] = (
                    state.ledger[GAIN_MOMENT, takes],
                    occurrences.stop - 1,
                )
            goes_on = ~(takes | stages.is_over(stage, state))
            walkers, registers = walkers[goes_on], registers[:, goes_on]
        return paid

    def changes(self, occurrences: Indices, lanes: Indices, turn: Turn) -> Vector:
        births = np.searchsorted([in_stage.stop for in_stage in self._stages.occurrences], occurrences, side="right")

        def advance(stage: int, branches: Indices, registers: Matrix) -> Offered:
            return turn(self._stages.occurrences[stage], branches, registers)

        return np.asarray(
            self._follow(births, lanes, advance, are_paths=False).sum(axis=0) - self._paid_from[births, lanes]
        )
