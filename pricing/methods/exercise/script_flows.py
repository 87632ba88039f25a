"""The cash flows of a script under its policy, and the chance that the choice is made on each date."""

from dataclasses import dataclass

import numpy as np

from pricing.arrays import Matrix, Vector
from pricing.contracts.script.program import Sample
from pricing.estimation.interval import SampleMean
from pricing.estimation.levels import Levels
from pricing.estimation.run import Run, Task
from pricing.methods import cash_flows
from pricing.methods.exercise.interval import Bracket
from pricing.methods.exercise.lower import OnGrids
from pricing.methods.exercise.script_stages import MOMENT, REGISTERS, ScriptStages
from pricing.methods.exercise.setup import Setup
from pricing.methods.exercise.solution import Solution
from pricing.result import CashFlow

_DOUBT_STREAM, _DOUBT_PATHS = 11, 4_096


@dataclass(frozen=True, eq=False)
class _Flows(OnGrids):
    """The columns are those of `cash_flows.columns`."""

    shares: Vector | None = None
    takes_today: bool = False

    @property
    def valuations(self) -> float:
        """Every path goes on to the end, and the script is run twice."""
        return 1.5

    def walk(self, stages: ScriptStages, normals: Matrix) -> tuple[Sample, Matrix, Matrix]:
        """[stage, path]: the moment of each offer, and by how much the policy prefers it; nan if there is none."""
        policy, state = self.solution.approximation(stages), stages.today(normals.shape[1])
        logs, (moments, margins) = [state.logs[None]], np.full((2, stages.last + 1, state.count), np.nan)
        moments[0], margins[0] = state.ledger[MOMENT], np.inf if self.takes_today else np.nan
        for stage in range(1, stages.last + 1):
            steps, states = stages.moved(stage, state, stages.normals_of(stage, normals))
            if stages.all[stage].dividend is not None:  # it takes the place of the row before
                logs[-1] = logs[-1][:-1]
            logs.append(steps[-max(stages.step_counts[stage], 1) :])
            state = stages.after_calls(stage, state.ledger[REGISTERS:], steps, states)
            if stages.all[stage].exercisable:
                moments[stage], margins[stage] = state.ledger[MOMENT], stages.margins(stage, state, policy)
        rows = stages.rows.clip(max=sum(stages.step_counts))  # calls after the last payment play no part
        return Sample(np.concatenate(logs), True, rows, stages.payment_discounts), moments, margins

    @staticmethod
    def flows(stages: ScriptStages, sample: Sample, moments: Matrix, takes: Matrix) -> tuple[Matrix, Matrix, Matrix]:
        """If each path takes the first offer that it is told to."""
        program, first = stages.program, takes & (np.cumsum(takes, axis=0) == 1)
        paid, stops = program.cash_flows(sample, np.where(first, moments, 0.0).sum(axis=0))
        chooses = np.zeros_like(stops)
        for stage in np.flatnonzero(first.any(axis=1)).tolist():
            chooses[np.searchsorted(program.stopping_times, stages.all[stage].time)] = first[stage]
        return paid, stops, chooses

    def on_grid(self, grid: int, normals: Matrix) -> Matrix:
        stages = self.grids[grid]
        assert isinstance(stages, ScriptStages)
        sample, moments, margins = self.walk(stages, normals)
        paid, *ends = self.flows(stages, sample, moments, margins >= 0)
        return cash_flows.columns(paid, np.vstack(ends), self.shares)


@dataclass(frozen=True, eq=False)
class _Doubts(Task):
    """How far each flow and chance may lie from that of the best policy.

    A wrong decision loses its margin, and all such losses lie within the gap. So we move every boundary by as much as
    the gap could pay for, one way and then the other, and see what changes.
    """

    flows: _Flows

    def __call__(self, gap: float) -> list[Vector]:
        flows, stages = self.flows, self.flows.solution.stages
        assert isinstance(stages, ScriptStages)
        with np.errstate(all="ignore"):
            sample, moments, margins = flows.walk(stages, flows.sampler.normals(0, min(flows.tile, _DOUBT_PATHS)))
        takes = margins >= 0
        is_open = (np.cumsum(takes, axis=0) - takes == 0) & np.isfinite(margins)
        sizes = np.sort(abs(margins[is_open]))
        # Half of those near a boundary lie on the side that it moves to.
        affordable = np.searchsorted(np.cumsum(sizes) / 2, gap * margins.shape[1], side="right")
        reach = sizes[affordable - 1] if affordable else 0.0
        base, *moved = (
            np.vstack(flows.flows(stages, sample, moments, margins >= move)).mean(axis=1) for move in (0, reach, -reach)
        )
        return [abs(np.array(moved) - base).max(axis=0)]


def policy_flows(
    setup: Setup, solution: Solution, found: Bracket, price: SampleMean, beside: Levels, run: Run
) -> list[CashFlow]:
    """`beside` are the levels of the lower bound."""

    def integrand(stream: int, doublings: int | None, shares: Vector | None) -> _Flows:
        return _Flows(setup.source(stream), solution, doublings or 0, shares, found.exercises_today)

    gap = max(found.policy_gap, 0.0) + max(found.upper.half_width - found.lower.half_width, 0.0)
    [doubts] = run.gather(_Doubts(integrand(_DOUBT_STREAM, None, None)), [gap])
    return cash_flows.cash_flows(setup.problem, integrand, price, beside, setup.method.confidence, run, doubts)
