"""Scenarios of a trade with a choice. Small moves keep today's policy, which saves finding a new one for each."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from pricing.errors import Notice, RequestError
from pricing.estimation.estimate import Estimate
from pricing.estimation.interval import SampleMean
from pricing.estimation.run import Report, Run
from pricing.measures.outcome import Outcome
from pricing.methods.exercise.held_policy import HeldPolicy, Policy
from pricing.methods.exercise.stages import Stages
from pricing.models.base import Model
from pricing.portfolio import amounts
from pricing.portfolio.holding import Holding
from pricing.portfolio.revaluations import (
    SHARE_OF_TOLERANCES,
    Revaluations,
    doubt_of_quick_fit,
    is_poor,
    share_of_paths,
    typical_moves,
)
from pricing.valuation.fitting import fitted_where_possible, unfitted
from pricing.valuation.problem import Problem
from pricing.valuation.terms import in_model

# This many scenarios share their normals and one valuation of today's market.
_TOGETHER = 6
# Today's policy is kept up to this many `typical_moves`. Beyond that the hedge fits so poorly that a new policy gives
# the sharper figure.
_LARGEST_MOVE = 0.5

Changes = dict[int, tuple[Estimate, tuple[Notice, ...]]]
"""By scenario: the change in value, and the warnings of the moved market."""


class _Scenarios:
    def __init__(self, holding: Holding, base: Outcome, moves: Revaluations, count: int, run: Run) -> None:
        request, model = holding.request, holding.request.model
        assert isinstance(model, Model) and isinstance(base.policy, Policy)
        self._holding, self._base, self._policy, self._moves, self._run = holding, base, base.policy, moves, run
        self._problem = Problem.of(request.contract, model, base.policy.method)
        self._held, self._has_quick_fits = HeldPolicy(base.policy, self._problem), moves.fits_quickly(model)
        self._most_paths = base.paths * share_of_paths(count, base.paths * self._held.path_nanoseconds)

    def _distance(self, number: int, moved: Model) -> float:
        return typical_moves(self._problem.model, moved, self._problem.horizon, self._moves.roll(number))

    def _markets(self, numbers: Sequence[int]) -> dict[int, Stages]:
        """Return the contract's stages in each of these scenarios in which the policy can be held."""
        moves, today = self._moves, self._problem.model
        moved = {number: moves.moved(number, today, self._holding.asset_map) for number in numbers}
        near = {number: model for number, model in moved.items() if self._distance(number, model) <= _LARGEST_MOVE}
        fitted, markets = (
            fitted_where_possible(list(near.values()), self._problem.horizon, self._run, quickly=self._has_quick_fits),
            {},
        )
        for number, model in zip(near, fitted, strict=True):
            if unfitted(model) or (contract := moves.contract_in(number, self._holding, model.spots)) is None:
                continue
            problem = replace(self._problem, contract=in_model(contract, model), model=model)
            if stages := self._held.stages_in(problem, moves.roll(number)):
                markets[number] = stages
        return markets

    def _with_doubts(self, change: SampleMean, distance: float, paths: int) -> Estimate:
        """Return the change with bounds on the errors that its noise does not show.

        The step bias and the duality gap are taken to change in proportion to the move.
        """
        problem, size = self._problem, abs(self._base.price.mean)
        share = max(distance, min(abs(change.mean) / (size + 1e-300), 1.0))
        bound = change.allowance + share * (self._policy.step_bias + self._policy.gap)
        bound += doubt_of_quick_fit(problem.model, change.mean, size, distance) * self._has_quick_fits
        jump = 0.0 if problem.contract.is_continuous() else problem.unseen
        bound += amounts.unseen_crossings(jump, change.half_width, paths, self._base.method.confidence)
        return Estimate.of_one(change.mean, change.deviations, bound + problem.rare_event_allowance(paths))

    def changes(self, numbers: Sequence[int]) -> Changes:
        """Return the changes of those scenarios in which the held policy gives a figure that is not poor."""
        problem, usable = self._problem, Changes()
        tolerance = SHARE_OF_TOLERANCES * self._holding.request.method.tolerance(self._base.price.mean, problem.scale)
        try:
            if not (markets := self._markets(numbers)):
                return {}
            changes, paths = self._held.changes(list(markets.values()), tolerance, self._most_paths, self._run)
        except (RequestError, OverflowError):  # Pricing each market by itself will show which has no price.
            return {}
        for (number, stages), change in zip(markets.items(), changes, strict=True):
            estimate = self._with_doubts(change, self._distance(number, stages.model), paths)
            if not is_poor(estimate, self._base):
                asset_map = self._holding.asset_map
                usable[number] = (
                    estimate,
                    self._moves.market_notices(number, problem.model, stages.model, asset_map, problem.horizon),
                )
        return usable


def under_todays_policy(
    holding: Holding, base: Outcome, moves: Revaluations, scenarios: Sequence[int], run: Run, report: Report
) -> Changes:
    """Return the changes of those scenarios for which today's exercise policy is good enough."""
    if base.policy is None or not moves.keeps_trades or not scenarios:
        return {}
    revaluing = _Scenarios(holding, base, moves, len(scenarios), run)

    def with_batch(changes: Changes, batch: int) -> Changes:
        numbers = scenarios[(first := batch * _TOGETHER) : first + _TOGETHER]
        report(len(changes) / len(scenarios))
        if run.is_over:
            return changes
        run.allow(holding.request.method.max_seconds)
        with run.sharing((len(scenarios) - len(changes)) / len(numbers)):
            return changes | run.step(partial(revaluing.changes, numbers))

    return run.fold(-(-len(scenarios) // _TOGETHER), with_batch, Changes())
