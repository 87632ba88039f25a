"""From draws to discounted payoffs, under a plan's model or a shifted one."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pricing.arrays import Cube, Matrix, Vector
from pricing.market.fits import Fits
from pricing.models.draws import Draws
from pricing.models.shift import Shift
from pricing.models.simulator import Simulator
from pricing.models.stepping import Start, Wants
from pricing.paths import FreeNoise, Paths
from pricing.reduction.conditioning import without_factor
from pricing.reduction.forward import Forward
from pricing.reference.closed_form import closed_form
from pricing.valuation import inner_value
from pricing.valuation.fitting import holding
from pricing.valuation.plan import Plan

NO_SHIFT = Shift()


@dataclass(frozen=True)
class Valued:
    payoffs: Vector
    paths: Paths
    conditioned: Paths
    """The paths less the factor that was integrated out, if one was."""
    loadings: Cube | None = None
    """The loadings of the log-spots on the factor that was integrated out."""


class PathPricer:
    def __init__(self, plan: Plan, shift: Shift = NO_SHIFT, fits: Fits | None = None) -> None:
        """`fits` has the fits that the shifted model needs."""
        problem, grid = plan.problem, plan.grid
        self._plan, self._shift = plan, shift
        self.model = holding(problem.model.shifted(shift), fits or {}) if shift else problem.model
        self.shifted_problem = problem.under(shift, self.model)
        self._contract, grid = self.shifted_problem.contract, grid.under(shift)
        wants = Wants(
            bridges=problem.needs.continuous,
            midpoints=problem.takes_midpoints and not plan.skews_bridges,
            skews=plan.skews_bridges,
            barriers=self._contract.log_barriers(grid.marks[1:]) if problem.uses_lamperti_bridges else None,
            free_noise=bool(plan.conditioning),
            watches=problem.needs.watches,
            random_rates=not problem.is_settled,
            spots=problem.needs.reads_every_spot and not plan.reductions & {"conditioning", "control_variate"},
        )
        self.simulator = Simulator(self.model, grid, problem.scheme, wants, funding_spread=self._contract.funding)
        inner, inner_grid = self._contract.inner_contract(), plan.inner_grid
        self._formula = (
            inner and not problem.nested and inner_value.by_formula(inner, self.model, float(grid.dates[-1]))
        )
        self._inner_simulator = inner_grid and Simulator(
            self.model, inner_grid.under(Shift(roll=shift.roll)), problem.scheme
        )

    @cached_property
    def forward(self) -> Forward:
        return Forward(self.shifted_problem, self.simulator)

    def paths(self, draws: Draws) -> Paths:
        paths = self.simulator(draws)
        if draws.finer is not None and paths.free is not None and not self._plan.problem.has_normal_steps:
            # Integrating out only the finer level's last step keeps the levels close (Giles, 2008).
            free = FreeNoise(paths.free.deviations * 0.5**0.5, self.model.loadings @ draws.finer.brownian[-1:])
            paths = replace(paths, free=free)
        if self._formula:
            return replace(paths, inner_values=self._formula(paths)[None])
        return paths if draws.inner is None else replace(paths, inner_values=self._nested(paths, draws.inner))

    def _nested(self, paths: Paths, draws: Draws) -> Matrix:
        """[group, path]: the inner contract's mean payoff over each group of inner paths.

        A coarse level gets two groups from the finer level's inner paths (Giles and Haji-Ali, 2019).
        """
        inner, copies = self._contract.inner_contract(), draws.brownian.shape[2] // paths.count
        assert inner and self._inner_simulator
        start = Start(np.tile(paths.logs[-1], copies), None if paths.states is None else np.tile(paths.states, copies))
        return np.asarray(
            inner.payoff(self._inner_simulator(draws, start))
            .reshape(-1, self._plan.inner_paths, paths.count)
            .mean(axis=1)
        )

    @cached_property
    def only_moves_forwards(self) -> bool:
        """Whether this shift's paths are the unshifted ones, rescaled."""
        problem, shift = self._plan.problem, self._shift
        scalable = problem.traits.is_scale_free and problem.steps_in_logs and not problem.has_dividends
        has_extra_rows = problem.needs.continuous and (problem.bias_order or problem.jump_rows)  # midpoints, or jumps
        moves_alike = not (shift.rate and (has_extra_rows or problem.traits.has_random_rates)) and not replace(
            shift, spot=0.0, rate=0.0
        )
        return scalable and moves_alike and problem.contract.inner_contract() is None

    @cached_property
    def log_forwards(self) -> Matrix:
        return np.log(self.model.spots) + self.simulator.log_growth

    def rescaled(self, paths: Paths, unshifted: "PathPricer") -> Paths:
        moves = self.log_forwards - unshifted.log_forwards
        if not self._shift.rate:
            return replace(paths, log_moves=np.repeat(moves[:1], paths.marks.size, axis=0))
        discounts, curve = self.simulator.log_discounts, self.simulator.log_discount_curve
        return replace(paths, log_moves=moves, log_discounts=discounts, log_discount_curve=curve)

    def value(self, paths: Paths) -> Valued:
        contract, conditioning = self._contract, self._plan.conditioning
        if conditioning == "factor":
            conditioned, loadings = without_factor(paths, contract.averaging(paths)[0], self._sizes, self._kept)
            valued = Valued(contract.integrated_payoff(conditioned, loadings), paths, conditioned, loadings)
        else:
            valued = Valued(contract.surviving_payoff(paths) if conditioning else contract.payoff(paths), paths, paths)
        return self._with_parity(valued)

    def blurred_value(self, paths: Paths, widths: Vector) -> Vector:
        return self._with_parity(Valued(self._contract.blurred_payoff(paths, widths), paths, paths)).payoffs

    def _with_parity(self, valued: Valued) -> Valued:
        units = self._plan.parity_units
        return replace(valued, payoffs=valued.payoffs - units * self.forward_surprise(valued)) if units else valued

    def forward_surprise(self, valued: Valued) -> Vector:
        return self.forward.samples(valued.paths, valued.conditioned, valued.loadings) - self.forward.mean

    @cached_property
    def _sizes(self) -> Vector:
        problem = self._plan.problem
        return problem.contract.written_on.scales(problem.assets) * problem.model.spots

    @cached_property
    def _kept(self) -> float:
        """The share of the factor's variance that stays in the paths.

        Half stays where removing all of the factor would just evaluate the formula.
        """
        plan, problem = self._plan, self._plan.problem
        one_normal = plan.factors == 1 and problem.traits.is_lognormal and problem.scheme == "exact"
        solved = plan.dimension == 1 or (one_normal and closed_form(problem.contract, problem.model) is not None)
        return 0.5 if solved and not plan.skips_a_factor and not problem.bias_order else 0.0
