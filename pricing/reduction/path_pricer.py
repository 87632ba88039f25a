"""From draws to discounted payoffs, under a plan's model or a shifted one."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pricing.arrays import Cube, Matrix, Vector
from pricing.lazy_paths import MovedPaths
from pricing.models.base import Shift, Start
from pricing.models.simulator import Draws, Simulator
from pricing.paths import FreeNoise, Paths
from pricing.reduction.conditioning import without_factor
from pricing.reference.closed_form import closed_form
from pricing.valuation import inner_value
from pricing.valuation.plan import Plan

NO_SHIFT = Shift()


@dataclass(frozen=True)
class Valued:
    payoffs: Vector
    paths: Paths
    loadings: Cube | None = None
    """On the factor that was taken out of `paths` and integrated over."""


class PathPricer:
    def __init__(self, plan: Plan, shift: Shift = NO_SHIFT) -> None:
        problem = plan.problem
        self._plan, self._contract, self._shift = plan, problem.contract, shift
        self.model = problem.model if shift == NO_SHIFT else problem.model.shifted(shift)
        grid = replace(plan.grid, elapsed=shift.elapsed) if shift.elapsed else plan.grid
        self.simulator = Simulator(
            self.model,
            grid,
            problem.scheme,
            problem.needs.continuous,
            wants_noise=bool(plan.conditioning),
            wants_spots=problem.needs.reads_every_spot and not plan.reductions & {"conditioning", "control_variate"},
            skewed=problem.skews_bridges,
        )
        inner = problem.contract.inner_contract()
        self._formula = inner and not problem.nested and inner_value.by_formula(inner, self.model, problem.horizon)
        self._inner_simulator = plan.inner_grid and Simulator(self.model, plan.inner_grid, problem.scheme)

    def paths(self, draws: Draws, finer: Draws | None = None) -> Paths:
        """`finer` are the draws of the level above, to which these paths should stay close."""
        problem = self._plan.problem
        interpolates = problem.uses_bridges and not problem.skews_bridges
        paths = self.simulator(draws, finer=finer if interpolates else None)
        if finer is not None and paths.free is not None and not self.model.has_normal_steps(problem.scheme):
            # Integrating out only the finer level's last step keeps the levels close (Giles, 2008).
            free = FreeNoise(paths.free.deviations * 0.5**0.5, self.model.loadings @ finer.brownian[-1:])
            paths = replace(paths, free=free)
        if self._formula:
            return replace(paths, inner_values=self._formula(paths))
        return paths if draws.inner is None else replace(paths, inner_values=self._nested(paths, draws.inner))

    def _nested(self, paths: Paths, draws: Draws) -> Vector:
        inner, copies = self._plan.problem.nested, self._plan.inner_paths
        assert inner and self._inner_simulator
        start = Start(np.tile(paths.logs[-1], copies), None if paths.states is None else np.tile(paths.states, copies))
        return np.asarray(inner.payoff(self._inner_simulator(draws, start)).reshape(copies, -1).mean(axis=0))

    @cached_property
    def only_moves_forwards(self) -> bool:
        """Whether this shift's paths are the unshifted ones, rescaled."""
        problem, shift = self._plan.problem, self._shift
        scalable = self.model.is_scale_free and self.model.is_martingale(problem.scheme) and not problem.has_dividends
        plain_rows = not problem.jump_rows and problem.contract.inner_contract() is None
        return scalable and plain_rows and not shift.elapsed and not np.any(shift.volatility)

    @cached_property
    def log_forwards(self) -> Matrix:
        return np.log(self.model.spots) + self.simulator.log_growth

    def rescaled(self, paths: Paths, unshifted: "PathPricer") -> Paths:
        return MovedPaths.of(paths, self.log_forwards - unshifted.log_forwards, self.simulator.log_discounts)

    def value(self, paths: Paths) -> Valued:
        contract = self._contract
        if self._plan.conditioning is None:
            return Valued(contract.payoff(paths), paths)
        if self._plan.conditioning == "survival":
            return Valued(contract.surviving_payoff(paths), paths)
        paths, loadings = without_factor(paths, contract.averaging(paths)[0], self._sizes, self._kept)
        return Valued(contract.integrated_payoff(paths, loadings), paths, loadings)

    @cached_property
    def _sizes(self) -> Vector:
        problem = self._plan.problem
        return problem.contract.written_on.scales(problem.assets) * problem.model.spots

    @cached_property
    def _kept(self) -> float:
        """Half the factor stays where removing all of it would just evaluate the formula."""
        plan, problem = self._plan, self._plan.problem
        one_normal = plan.factors == 1 and problem.model.is_lognormal and problem.scheme == "exact"
        solved = plan.dimension == 1 or (one_normal and closed_form(problem.contract, problem.model) is not None)
        return 0.5 * (solved and not plan.skips_a_factor)
