"""A request for simulation with every choice made: what workers need to turn normals into payoffs."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pricing.contracts.base import Conditioning
from pricing.errors import refuse
from pricing.estimation.simulation import Source
from pricing.limits import MAX_NUMBERS_A_PATH, MAX_PATH_STEPS, MAX_STEPS
from pricing.models.grid import Grid
from pricing.models.simulator import extra_normals, simulation_dates
from pricing.request import Method, Reduction
from pricing.sampling.construction import MAX_PCA_STEPS, Construction
from pricing.sampling.nets import MAX_DIMENSION
from pricing.sampling.sampler import Sampling
from pricing.valuation.problem import Problem

_FEW_PATHS = 1_024
_MOST_PCA_STEPS_BY_DEFAULT = 128


@dataclass(frozen=True)
class Plan:
    problem: Problem
    grid: Grid
    sampling: Sampling
    requested_construction: Construction | None
    reductions: frozenset[Reduction]
    seed: int
    inner_paths: int = 0

    @classmethod
    def of(cls, problem: Problem, method: Method) -> "Plan":
        """With `variance_reduction` on auto there are no reductions yet: the pilot adds them."""
        steps, intervals = method.steps or problem.first_steps(), problem.dates.size - 1
        if steps < intervals:
            raise refuse("/method/steps", f"The contract and the model need {intervals} dates. Use at least that many.")
        reductions = frozenset(() if method.variance_reduction == "auto" else method.variance_reduction)
        if "conditioning" in reductions and not problem.conditioning and not problem.is_certain:
            usable = "antithetic, control_variate and importance_sampling can be used"
            raise refuse("/method/variance_reduction", f"No factor of this payoff can be integrated out; {usable}.")
        sampling: Sampling = "sobol" if method.sampling == "auto" else method.sampling
        if problem.is_certain:
            sampling, reductions = "pseudo", frozenset()
        elif method.sampling == "auto" and (method.paths or _FEW_PATHS) < _FEW_PATHS:
            sampling = "pseudo"
        construction = None if method.construction == "auto" else method.construction
        grid, inner_paths = problem.grid(steps), 2 * steps * bool(problem.nested)
        plan = cls(problem, grid, sampling, construction, reductions, method.seed, inner_paths)
        if construction == "pca" and grid.steps > MAX_PCA_STEPS:
            raise refuse("/method/construction", f"PCA takes at most {MAX_PCA_STEPS} steps. Use bridge.")
        if not plan.fits:
            limit = f"A path may take {MAX_STEPS} steps and {MAX_NUMBERS_A_PATH} random numbers."
            raise refuse("/method/steps" if method.steps else "/contract", f"{limit} Use fewer steps, dates or assets.")
        if (method.paths or 0) * max(plan.dimension, 1) > MAX_PATH_STEPS:
            raise refuse(
                "/method/paths", f"Paths × random numbers may be at most {MAX_PATH_STEPS:.0e}. Use fewer paths."
            )
        return plan

    @property
    def fits(self) -> bool:
        return self.grid.steps <= MAX_STEPS and self.dimension <= MAX_NUMBERS_A_PATH

    @property
    def steps(self) -> int:
        """As `method.steps`. With nothing to step through before a nested simulation, it only counts inner paths."""
        return self.grid.steps or self.inner_paths // 2

    @property
    def construction(self) -> Construction:
        if self.requested_construction and (self.requested_construction != "pca" or self.grid.steps <= MAX_PCA_STEPS):
            return self.requested_construction
        if self.sampling == "pseudo" and "importance_sampling" not in self.reductions:
            return "sequential"
        short = self.grid.steps <= _MOST_PCA_STEPS_BY_DEFAULT
        return "pca" if short and self.problem.contract.prefers_principal_components() else "bridge"

    @property
    def conditioning(self) -> Conditioning | None:
        return self.problem.conditioning if "conditioning" in self.reductions else None

    @property
    def has_jumps(self) -> bool:
        """In the integrand, that is."""
        return not (self.conditioning or self.problem.contract.is_continuous())

    @property
    def skips_a_factor(self) -> bool:
        """Whether the spot's own noise is all integrated out, and so need not be drawn."""
        problem = self.problem
        at_end_only = len(problem.needs.dates) == 1 and not problem.needs.continuous and not problem.has_dividends
        return self.conditioning == "factor" and at_end_only and problem.model.loadings.shape == (1, 2)

    @cached_property
    def factors(self) -> int:
        """That are drawn."""
        return int(self.problem.model.loadings.shape[1]) - self.skips_a_factor

    @property
    def extras(self) -> int:
        return extra_normals(self.problem.model, self.grid)

    @property
    def refines_inner_steps(self) -> bool:
        return not self.problem.model.is_exact(self.problem.scheme, continuous=False)

    @cached_property
    def inner_grid(self) -> Grid | None:
        problem = self.problem
        if problem.nested is None:
            return None
        dates = simulation_dates(problem.model, problem.nested.needs(), start=problem.horizon)
        return Grid(dates, np.full(dates.size - 1, self.steps if self.refines_inner_steps else 1, np.int64))

    @cached_property
    def dimension(self) -> int:
        outer = self.grid.steps * (self.factors + self.problem.needs.draws_extremes) + self.extras
        if (inner := self.inner_grid) is None:
            return outer
        return outer + self.inner_paths * (inner.steps * self.factors + extra_normals(self.problem.model, inner))

    @cached_property
    def drawing_nanoseconds(self) -> float:
        even = 0 if self.sampling == "pseudo" else 1 if self.sampling == "stratified" else MAX_DIMENSION
        rotation = {"sequential": 0.0, "bridge": 0.4, "pca": 0.05 * self.grid.steps}[self.construction]
        return 4 + (2.3 + rotation) * self.dimension + 2.3 * min(self.dimension, even)

    @cached_property
    def valuing_nanoseconds(self) -> float:
        problem = self.problem
        a_number = problem.model.step_nanoseconds + 0.5 + 0.06 * self.factors + 6 * problem.needs.continuous
        cost = 4 + a_number * max(self.dimension / self.factors * problem.assets, 1) + 100 * problem.jump_rows
        if self.conditioning:
            cost += 9 * problem.assets * (self.grid.steps if problem.needs.continuous else problem.dates.size - 1)
        return cost + 150 * (problem.contract.inner_contract() is not None)

    def source(self, stream: int) -> Source:
        return Source(self.sampling, self.seed, stream, "antithetic" in self.reductions)

    def using(self, *reductions: Reduction) -> "Plan":
        return replace(self, reductions=frozenset(reductions))

    def can_coarsen(self, factor: int) -> bool:
        return self.grid.can_coarsen(factor) and self.steps % factor == 0

    def coarsened(self) -> "Plan":
        return replace(self, grid=self.grid.coarsened(), inner_paths=self.inner_paths // 2)

    def refined(self, factor: int = 2) -> "Plan":
        return replace(self, grid=self.grid.refined(factor), inner_paths=self.inner_paths * factor)

    def with_steps(self, steps: int) -> "Plan":
        return replace(self, grid=self.problem.grid(steps), inner_paths=2 * steps * bool(self.inner_paths))

    def resolved(self, method: Method) -> Method:
        return method.but(
            sampling=self.sampling,
            construction=self.construction,
            variance_reduction=tuple(sorted(self.reductions)),
            importance_stretch=method.importance_stretch if self.reductions else None,
            scheme=self.problem.scheme,
            steps=self.steps or None,
        )
