"""A request for simulation with every choice made: what workers need to turn normals into payoffs."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pricing.arrays import Indices
from pricing.contracts.base import Conditioning
from pricing.errors import refuse
from pricing.estimation.simulation import Source
from pricing.limits import MAX_NUMBERS_A_PATH, MAX_PATH_STEPS, MAX_STEPS
from pricing.models.grid import Grid
from pricing.models.joining import factors
from pricing.models.simulator import extra_normals, simulation_dates
from pricing.request import Method, Reduction
from pricing.sampling.construction import MAX_PCA_STEPS, Construction
from pricing.sampling.nets import MAX_DIMENSION
from pricing.sampling.sampler import Sampling
from pricing.simulation.skeleton import Skeleton
from pricing.simulation.stretches import stretch_ends
from pricing.valuation.problem import Problem

# Fewer than 16 points a replicate gain little from Sobol's, and would be rounded up by much.
_FEW_PATHS = 1_024
# By default PCA takes at most this many steps, since its cost a path grows with the square of the steps.
_MOST_PCA_STEPS_BY_DEFAULT = 128
# A payoff that jumps gains next to nothing from Sobol points on more spans than this, unless they end on its own dates.
_FEWEST_SPANS = 8
# Rounding a step's move to float32 shifts a price by about 1e-8 of the underlying, and by up to 1e-6 of itself. These
# are the tightest tolerances, and the most paths, that leave such a shift below a hundredth of the interval.
_SINGLE_RELATIVE, _SINGLE_ABSOLUTE, _SINGLE_PATHS = 1e-4, 1e-6, 1 << 22
# Spots that are rounded to float32 can tie. That is rare enough if a log-spot moves by this much from date to date.
_SINGLE_LEAST_MOVE = 1e-3


def allows_single(problem: Problem, method: Method) -> bool:
    """Whether the model can step in float32, and the precision that is asked for leaves room for that."""
    absolute, relative = method.abs_tolerance or 0.0, method.rel_tolerance or 0.0
    is_tolerance_loose = absolute >= _SINGLE_ABSOLUTE * problem.unseen or relative >= _SINGLE_RELATIVE
    single_suffices = is_tolerance_loose if absolute or relative else (method.paths or 0) <= _SINGLE_PATHS
    moves = problem.model.deviation(problem.horizon) / math.sqrt(problem.dates.size)
    return (
        problem.traits.takes_single_normals
        and single_suffices
        and not np.any((moves > 0) & (moves < _SINGLE_LEAST_MOVE))
    )


@dataclass(frozen=True)
class Plan:
    problem: Problem
    grid: Grid
    sampling: Sampling
    requested_construction: Construction | None
    reductions: frozenset[Reduction]
    seed: int
    inner_paths: int = 0
    extrapolates: bool = False
    """Whether the grid is only the coarsest of several. If not, the price is that on this grid."""
    allows_single: bool = False
    """Whether the precision that is asked for lets a walk work out its steps in float32."""

    @classmethod
    def of(cls, problem: Problem, method: Method) -> "Plan":
        """The plan for a request. With `variance_reduction` on auto it has no reductions yet: the pilot adds them."""
        by_default = method.type == "multilevel" or not (method.steps or method.paths)
        extrapolates = by_default if method.extrapolate is None else method.extrapolate
        steps = method.steps or (problem.coarsest_steps if extrapolates else problem.single_grid_steps)
        if method.extrapolate:  # The method may have come from the result of a contract with fewer dates.
            steps = max(steps, problem.dates.size - 1)
        if steps < problem.dates.size - 1:
            problem = replace(problem, straddles_knots=True)
        if steps < (intervals := problem.dates.size - 1):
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
        # A power of two, so that both halves of the inner paths are stratified alike.
        grid, inner_paths = problem.grid(steps), 2 << (steps - 1).bit_length() if problem.nested else 0
        choices = sampling, construction, reductions, method.seed, inner_paths, extrapolates
        plan = cls(problem, grid, *choices, allows_single(problem, method))
        if construction == "pca" and grid.steps > MAX_PCA_STEPS:
            raise refuse("/method/construction", f"PCA takes at most {MAX_PCA_STEPS} steps. Use bridge.")
        if not plan.fits:
            limit = f"A path may take {MAX_STEPS} steps and {MAX_NUMBERS_A_PATH} random numbers."
            raise refuse("/method/steps" if method.steps else "/contract", f"{limit} Use fewer steps, dates or assets.")
        if (method.paths or 0) * max(plan.normals_a_path, 1) > MAX_PATH_STEPS:
            raise refuse(
                "/method/paths", f"Paths × random numbers may be at most {MAX_PATH_STEPS:.0e}. Use fewer paths."
            )
        return plan

    @property
    def fits(self) -> bool:
        return self.grid.steps <= MAX_STEPS and self.normals_a_path <= MAX_NUMBERS_A_PATH

    @property
    def steps(self) -> int:
        """The steps as `method.steps` counts them.

        With none before a nested simulation, this only counts inner paths.
        """
        return self.grid.steps or self.inner_paths // 2

    @property
    def construction(self) -> Construction:
        if self.requested_construction:
            return self.requested_construction
        if self.sampling == "pseudo" and "importance_sampling" not in self.reductions:
            return "sequential"
        short = self.grid.steps <= _MOST_PCA_STEPS_BY_DEFAULT
        return "pca" if short and self.problem.contract.prefers_principal_components() else "bridge"

    @property
    def conditioning(self) -> Conditioning | None:
        return self.problem.conditioning if "conditioning" in self.reductions else None

    @property
    def parity_units(self) -> float:
        """The units of the underlying that are taken off the payoff and valued exactly, along with their tail."""
        problem = self.problem
        applies = "control_variate" in self.reductions and problem.is_martingale and not problem.traits.is_lognormal
        return (problem.contract.upside() or 0.0) if applies and problem.has_heavy_tail else 0.0

    @cached_property
    def gauges_tail(self) -> bool:
        """Whether a heavy tail is left in the payoff, so that the sample's share of the forward must be looked at."""
        problem = self.problem
        removed = self.parity_units and problem.contract.has_parity() and not problem.jump_rows
        return problem.has_heavy_tail and problem.is_martingale and not removed

    @property
    def skews_bridges(self) -> bool:
        """Whether the bridges allow for skew in full.

        That cuts their bias, but then levels cannot share midpoints, which cut noise more.
        """
        problem = self.problem
        is_skewed = (
            problem.takes_midpoints
            and problem.traits.has_skew
            and not (problem.uses_lamperti_bridges or problem.has_plain_bridges)
        )
        return problem.has_weak_coupling or (is_skewed and not self.extrapolates)

    @property
    def has_jumps(self) -> bool:
        """Whether the integrand has discontinuities. The spot's own jumps are not meant."""
        return not (self.conditioning or self.problem.contract.is_continuous())

    @property
    def risk_borrows_bias(self) -> bool:
        """Whether bumps on a fine grid take the price's step bias.

        Across discontinuities their corrections would be all noise.
        """
        return self.problem.has_fine_dates and self.has_jumps

    @property
    def slopes_borrow_bias(self) -> bool:
        """Whether a reverse pass on a fine grid takes the price's step bias.

        Under a leverage, a path's slopes on two fine grids are hardly related, so their corrections would be all noise.
        """
        is_levered = any(asset.traits.adjoint == "levered" for asset in self.problem.model.asset_models)
        return is_levered and self.problem.has_fine_dates

    @property
    def unhit_term_size(self) -> float:
        """`Contract.unhit_term_size`, or 0 under conditioning, which gives each path a share of a far condition."""
        problem = self.problem
        return 0.0 if self.conditioning or problem.is_certain else problem.contract.unhit_term_size(problem.deviation)

    @property
    def skips_a_factor(self) -> bool:
        """Whether the spot's own noise is all integrated out, and so need not be drawn."""
        problem = self.problem
        at_end_only = len(problem.needs.dates) == 1 and not problem.needs.continuous and not problem.has_dividends
        return self.conditioning == "factor" and at_end_only and problem.model.loadings.shape == (1, 2)

    @cached_property
    def factors(self) -> int:
        """How many Brownian factors are drawn."""
        return factors(self.problem.model) - self.skips_a_factor

    @property
    def extras(self) -> int:
        """How many extra normals a path takes. A walk starts the model afresh after each dividend, with new ones."""
        model, problem = self.problem.model, self.problem
        restarts = len(model.cash_dividends(problem.horizon)) if problem.walked_programs else 0
        return extra_normals(model, self.grid.counts.size) + restarts * extra_normals(model, intervals=0)

    @property
    def refines_inner_steps(self) -> bool:
        return self.problem.traits.orders[self.problem.scheme] is not None

    @cached_property
    def inner_grid(self) -> Grid | None:
        problem = self.problem
        if problem.nested is None:
            return None
        dates = simulation_dates(problem.model, problem.nested.needs(), start=problem.horizon)
        return Grid(dates, np.full(dates.size - 1, self.steps if self.refines_inner_steps else 1, np.int64))

    @cached_property
    def skeleton(self) -> Skeleton:
        """The times at which a path is drawn first, which for a program include the dates that pay or stop.

        If the path is long, the other steps are filled in.
        """
        programs, grid = self.problem.walked_programs, self.grid
        follows_steps = self.construction == "pca" or (self.construction == "sequential" and self.sampling != "pseudo")
        if not programs or follows_steps or grid.steps <= 1:
            return Skeleton(grid, np.arange(grid.steps + 1))
        evenly_spread = MAX_DIMENSION // self.factors
        is_rough = any(program.has_jumps for program in programs)
        gains_little = (is_rough or self.sampling == "pseudo") and grid.steps > evenly_spread
        key_dates = np.concatenate([program.times[program.pays | program.stops] for program in programs]).clip(0)
        return Skeleton.through(grid, key_dates, _FEWEST_SPANS if gains_little else max(evenly_spread, _FEWEST_SPANS))

    @cached_property
    def bridge_skeleton(self) -> Skeleton:
        """The skeleton for the normals of a program's extremes.

        If they outnumber the normals that can be evenly spread, all of them are filled in.
        """
        is_short = self.grid.steps * self.problem.bridge_series <= MAX_DIMENSION or self.grid.steps <= 1
        return Skeleton(self.grid, np.arange(self.grid.steps + 1) if is_short else np.array([0, self.grid.steps]))

    @property
    def bridge_normals(self) -> int:
        """How many normals the sampler draws for a program's extremes, counting any key."""
        series = self.problem.bridge_series
        return series * self.bridge_skeleton.spans + self.bridge_skeleton.needs_filling if series else 0

    @cached_property
    def can_walk(self) -> bool:
        """Whether the payoff needs only its programs' run. Controls, conditioning and hindsight look back."""
        programs, problem = self.problem.walked_programs, self.problem
        needs_whole_paths = self.reductions & {"control_variate", "conditioning"} or problem.is_certain
        has_choices = any(program.side for program in programs)
        return bool(programs) and not (needs_whole_paths or has_choices or self.gauges_tail)

    @property
    def is_single(self) -> bool:
        return self.allows_single and self.skeleton.needs_filling

    @cached_property
    def stretch_ends(self) -> Indices:
        problem, programs = self.problem, self.problem.walked_programs
        # A model's own extra normals serve until the next dividend, so no stretch of such a model may end sooner.
        factors = 0 if problem.traits.extra_normals else self.factors
        return stretch_ends(self.grid, factors, programs, problem.model.cash_dividends(problem.horizon))

    @property
    def brownian_normals(self) -> int:
        """How many normals the sampler draws for the skeleton."""
        return self.skeleton.spans * self.factors

    @cached_property
    def dimension(self) -> int:
        """How many normals the sampler draws for a path.

        If steps are filled in, the last is the key to their normals.
        """
        return self.normals_a_path - self._filled_normals + self.skeleton.needs_filling

    @property
    def _filled_normals(self) -> int:
        return (
            self.grid.steps * (self.factors + self.problem.bridge_series) - self.brownian_normals - self.bridge_normals
        )

    @cached_property
    def normals_a_path(self) -> int:
        problem = self.problem
        outer = self.grid.steps * (self.factors + problem.needs.draws_extremes + problem.bridge_series) + self.extras
        if (inner := self.inner_grid) is None:
            return outer
        return outer + self.inner_paths * (inner.steps * self.factors + extra_normals(problem.model, inner.counts.size))

    @cached_property
    def drawing_nanoseconds(self) -> float:
        """The cost of drawing a path's normals.

        Like `valuing_nanoseconds`, it is a fit to timings of the kernels on one core with AVX-512.
        """
        quasi_random = 0 if self.sampling == "pseudo" else 1 if self.sampling == "stratified" else MAX_DIMENSION
        rotation = {"sequential": 0.0, "bridge": 0.4, "pca": 0.05 * self.grid.steps}[self.construction]
        filling = 2.3 * self._filled_normals
        return 4 + (2.3 + rotation) * self.dimension + 2.3 * min(self.dimension, quasi_random) + filling

    @cached_property
    def valuing_nanoseconds(self) -> float:
        problem = self.problem
        step_cost = problem.traits.step_nanoseconds + 0.5 + 0.06 * self.factors + 6 * problem.needs.continuous
        cost = 4 + step_cost * max(self.normals_a_path / self.factors * problem.assets, 1) + 100 * problem.jump_rows
        if self.conditioning:
            dates = self.grid.steps if problem.needs.continuous else len(problem.needs.dates)
            cost += problem.assets * (9 * dates + (3 * self.grid.steps if dates > 1 else 0))
        cost += problem.contract.nanoseconds(problem.assets)
        return cost + 150 * (problem.contract.inner_contract() is not None)

    def source(self, stream: int) -> Source:
        return Source(self.sampling, self.seed, stream, "antithetic" in self.reductions)

    def using(self, *reductions: Reduction) -> "Plan":
        return replace(self, reductions=frozenset(reductions))

    @property
    def halvings(self) -> int:
        """How often the steps can be paired up."""
        shared = int(np.gcd.reduce([self.steps, *self.grid.counts]))
        return (shared & -shared).bit_length() - 1

    def refined(self, doublings: int) -> "Plan":
        """The plan with its steps doubled so many times or, for a negative number, halved."""
        if not doublings:
            return self
        factor = 2.0**doublings
        grid = replace(self.grid, counts=(self.grid.counts * factor).astype(np.int64))
        short = grid.steps <= _MOST_PCA_STEPS_BY_DEFAULT
        construction = "bridge" if self.construction == "pca" and not short else self.construction
        return replace(self, grid=grid, inner_paths=int(self.inner_paths * factor), requested_construction=construction)

    def resolved(self, method: Method) -> Method:
        """The method with this plan's choices filled in.

        `steps` alone would fix one grid, so `extrapolate` goes with it where levels added finer grids.
        """
        chose_grids = self.extrapolates and self.problem.bias_order and method.type == "monte_carlo"
        return method.but(
            sampling=self.sampling,
            construction=self.construction,
            variance_reduction=tuple(sorted(self.reductions)),
            importance_stretch=method.importance_stretch if self.reductions else None,
            scheme=self.problem.scheme,
            steps=self.steps or None,
            extrapolate=True if chose_grids else method.extrapolate,
        )
