"""The samples of a planned simulation: its price with all reductions applied, and its Greeks."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pricing.arrays import Cube, Matrix, Vector
from pricing.estimation.interval import SampleMean
from pricing.estimation.simulation import Simulation
from pricing.models.draws import Draws
from pricing.reduction.controls import Controls
from pricing.reduction.path_pricer import Valued
from pricing.reduction.walking import WalkingIntegrand
from pricing.risk.revaluation import Revaluation
from pricing.risk.stencils import Point, Stencils
from pricing.risk.walked_revaluation import WalkedRevaluation
from pricing.simulation.walker import Walker, walked_totals
from pricing.valuation.plan import Plan

CORRECTION_STREAMS = 32
"""Correction k has this stream plus k."""
DIFFERENCE, FINE, COARSE = range(3)
"""A correction's first columns. The lowest level has nothing coarser, and its difference is its fine term."""
FORWARD = 1
"""On the lowest level of a problem that `gauges_tail`, the column of the underlying less its mean."""
# The cost of adding one column's sample to a tally.
_COLUMN_NANOSECONDS = 10
# With fewer steps of all assets than this, bumps gain less from a walk than the price does from sharing their paths.
_FEWEST_WALKED_NUMBERS = 24
# A point of a merged program costs the first share of a whole run, as timed on a worst-of note, or the second if the
# point is blurred.
_POINT_COST, _BLURRED_POINT_COST = 0.25, 0.7


def _cost_of(point: Point) -> float:
    """The point's cost in runs of the program. A move of the contract's terms makes a program that shares nothing."""
    return 1.0 if point.shift.moves_contract else _BLURRED_POINT_COST if point.blur else _POINT_COST


def walking_plan(plan: Plan) -> Plan:
    """The plan without control variates, if only they keep it from walking. They do nothing for the Greeks."""
    plain = replace(plan.using(*plan.reductions - {"control_variate"}), requested_construction=plan.construction)
    is_long = plan.grid.steps * plan.problem.assets >= _FEWEST_WALKED_NUMBERS
    return plain if is_long and plain.can_walk and not (plan.can_walk or plan.parity_units) else plan


@dataclass(frozen=True, eq=False)
class Prices(WalkingIntegrand):
    """The price's integrand, with any Greeks.

    Its columns are the price, or for a correction its change and its two terms; perhaps FORWARD; then the stencils'.
    """

    stencils: Stencils | None = None

    @cached_property
    def _controls(self) -> list[Controls]:
        return [Controls(*pair, self.is_correction) for pair in zip(self.plans, self.pricers, strict=True)]

    @cached_property
    def _betas(self) -> list[Vector]:
        betas = {name: beta for name, beta, _ in self.tuning.controls}
        return [np.array([betas.get(name, 0.0) for name in controls.names]) for controls in self._controls]

    @cached_property
    def _revaluations(self) -> list[Revaluation]:
        assert self.stencils is not None
        return [Revaluation(*pair, self.stencils) for pair in zip(self.plans, self.pricers, strict=True)]

    @property
    def walks(self) -> bool:
        """Whether the paths are walked. The tiny moves of a pathwise slope, and a likelihood, need whole paths."""
        can_revalue = not self.stencils or (self.stencils.only_bumps and self.plan.problem.reversible is not None)
        return super().walks and can_revalue

    @cached_property
    def _walked_revaluation(self) -> WalkedRevaluation | None:
        return WalkedRevaluation(self.plan.problem, self.stencils) if self.stencils and self.walks else None

    @cached_property
    def _walkers(self) -> list[Walker]:
        """The walkers of all terms. With stencils, each term has several in a row."""
        if (revaluation := self._walked_revaluation) is None:
            return self.walkers()
        fine, *coarse = (revaluation.walkers(plan, self.plan.stretch_ends, self.widths) for plan in self.plans)
        return [walker for of_term in [fine] * (1 + self.has_antithetic_twins) + coarse for walker in of_term]

    @property
    def _greek_columns(self) -> int:
        return self.stencils.columns if self.stencils else 0

    @property
    def value_columns(self) -> int:
        return 3 if self.is_correction else 1 + self.plan.gauges_tail

    @property
    def numbers_a_path(self) -> float:
        return max(super().numbers_a_path, self._greek_columns)

    @property
    def valuations(self) -> float:
        if self._walked_revaluation:
            return self._walked_revaluation.stepped_markets
        return super().valuations + (len(self.stencils.shifts) if self.stencils else 0)

    @property
    def program_runs(self) -> float:
        if self.stencils is None:
            return super().program_runs
        return 1 + sum(map(_cost_of, self.stencils.points))

    @property
    def stepped_assets(self) -> int:
        revaluation, assets = self._walked_revaluation, self.plan.problem.assets
        return revaluation.asset_count + assets * (revaluation.walker_count - 1) if revaluation else assets

    @cached_property
    def path_nanoseconds(self) -> float:
        return super().path_nanoseconds + _COLUMN_NANOSECONDS * self._greek_columns

    def rare_event_allowance(self, samples: int) -> float:
        return self.plan.problem.rare_event_allowance(samples)

    def price_of(self, base: Simulation) -> SampleMean:
        """The price from a simulation of this integrand, with an allowance for all that its sample may lack."""
        plan, problem = self.plan, self.plan.problem
        price = base.read(0, problem.unseen, plan.has_jumps, plan.unhit_term_size)
        # What the sample is proven to lack of the forward lies in a tail that it lacks of the payoff too.
        lacking = base.read(FORWARD) if plan.gauges_tail else SampleMean(0.0)
        in_tail = lacking.proven_size * problem.unseen / problem.scale if lacking.mean < 0 else 0.0
        return price.widened(self.rare_event_allowance(base.samples) + in_tail)

    def on_grid(self, grid: int, draws: Draws, ratios: Vector | None) -> Matrix:
        pricer = self.pricers[grid]
        return self.reduced(grid, pricer.value(pricer.paths(draws)), draws, ratios)

    def reduced(self, grid: int, valued: Valued, draws: Draws, ratios: Vector | None) -> Matrix:
        """The columns on one grid: the payoff less its control variates, perhaps FORWARD, and the stencils' columns."""
        pricer, rows, control_mean = self.pricers[grid], [valued.payoffs], 0.0
        if self.tuning.controls:
            controls, betas = self._controls[grid], self._betas[grid]
            rows, control_mean = [valued.payoffs - betas @ controls.payoffs(valued, draws)], betas @ controls.means
        if self.plan.gauges_tail and not self.is_correction:
            rows.append(pricer.forward_surprise(valued))
        if self.stencils:
            rows.extend(self._revaluations[grid].samples(valued, draws))
        samples = np.array(rows) if ratios is None else np.array(rows) * ratios
        if control_mean:
            samples[0] += control_mean
        return samples

    def of_programs(self, samples: Cube) -> Matrix:
        """The integrand's columns, from the columns [column, program, path] of each walked program."""
        return samples[:, 0]

    def _on_walks(self, normals: Matrix) -> tuple[Matrix, Matrix | None]:
        noise, ratios = self.tilted_noise(normals)
        if (revaluation := self._walked_revaluation) is None:
            return self.walked(self._walkers, noise, ratios)
        count = revaluation.walker_count

        def draws_of_walkers(draws: Draws) -> list[Draws]:
            return [of_term for of_term in self.draws_of_terms(draws) for _ in range(count)]

        totals = walked_totals(self._walkers, noise, draws_of_walkers, self.plan.is_single)
        by_program = (revaluation.samples(totals[first : first + count]) for first in range(0, len(totals), count))
        by_term = map(self.of_programs, by_program)
        return self.fine_and_coarse([rows if ratios is None else rows * ratios for rows in by_term])

    def evaluate(self, normals: Matrix) -> Matrix:
        fine, coarse = self._on_walks(normals) if self.walks else self.on_grids(normals)
        if coarse is None:
            return fine
        change = fine - coarse
        return np.vstack([change[0], fine[0], coarse[0], change[1:]])
