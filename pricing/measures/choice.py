"""Adjoint or bump: the one place that says how each slope of a simulated price is found."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from pricing.errors import refuse
from pricing.limits import MAX_BUMPED
from pricing.measures.integrands import Prices, walking_plan
from pricing.models.inputs import Input
from pricing.models.protocols import HasState
from pricing.reduction.integrand import Tuning
from pricing.request import Method
from pricing.risk import soundness
from pricing.risk.adjoint import check_size
from pricing.risk.greeks import widened
from pricing.risk.stencils import Stencils
from pricing.valuation.plan import Plan

# A reverse pass costs about two revaluations, but its slopes are noisier than wide bumps. In
# `make bench ARGS=sensitivities` it is the quicker once the bumps would take about this many revaluations.
_FEWEST_REVALUATIONS = 8
# Under a policy bumps keep the martingale, and so are far sharper than a reverse pass unless the payoff jumps. Bumps
# are then used for up to this many slopes, each of which takes so many revaluations.
_MOST_HEDGED_BUMPS, _REVALUATIONS_A_BUMP = 12, 4


@dataclass(frozen=True)
class AdjointChoice:
    """A group as a reverse pass would see it."""

    plan: Plan
    holds_policy: bool = False

    @property
    def obstacle(self) -> str | None:
        """Why the group can have no reverse pass at all, or None if it can have one."""
        problem = self.plan.problem
        if not (self.holds_policy or problem.walked_programs or problem.reversible or problem.has_payoff_adjoints):
            return "this contract has no reverse pass under this model"
        if any(asset.traits.adjoint is None for asset in problem.model.asset_models):
            return "a quanto under stochastic_local_vol has no reverse pass"
        if any(map(soundness.levers_another_form, problem.model.asset_models)):
            return "a leverage has a reverse pass only on quotes or on a local_spline"
        if problem.traits.has_random_rates and (self.holds_policy or problem.contract.reads_curves):
            return "under random rates, a choice, discount() and forwards() have no reverse pass"
        if self.holds_policy and any(isinstance(asset, HasState) for asset in problem.model.asset_models):
            return "the paths of a reverse pass do not keep the variance or the regime that a policy goes by"
        has_states = problem.traits.has_random_rates or any(
            isinstance(asset, HasState) for asset in problem.model.asset_models
        )
        if problem.needs.watches and (has_states or problem.jump_sources):
            return "lows and highs have no reverse pass with jumps, or with a random variance, regime or rate"
        if not soundness.fits_in_memory(problem.model):
            return "the surfaces are too large for a reverse pass"
        return "the spot's tail is too heavy for the slopes of single paths" if self.plan.parity_units else None

    @property
    def _has_hedged_bumps(self) -> bool:
        return self.holds_policy and self.plan.problem.contract.is_continuous()

    def _is_sharper_bumped(self, number: Input, inputs: Sequence[Input], few: bool) -> bool:
        problem = self.plan.problem
        if problem.is_certain and not self.holds_policy:  # Only bumps show a kink at today's market.
            return len(inputs) <= MAX_BUMPED
        if self._has_hedged_bumps:
            return few and not number.is_of_surface
        # Bumps of a variance's parameters keep the price's conditioning, which a reverse pass gives up.
        return bool(self.plan.conditioning) and soundness.drives_a_state(problem.model, number)

    def split(self, inputs: Sequence[Input]) -> tuple[list[Input], list[Input]]:
        """The inputs for a reverse pass, and the inputs to bump. More than one run can take are refused."""
        model, obstacle = self.plan.problem.model, self.obstacle if inputs else None
        few = sum(not number.is_of_surface for number in inputs) <= _MOST_HEDGED_BUMPS
        by_adjoint, bumped = list[Input](), list[Input]()
        for number in inputs:
            is_sound = not obstacle and soundness.has_adjoint(self.plan.problem, number)
            (by_adjoint if is_sound and not self._is_sharper_bumped(number, inputs, few) else bumped).append(number)
        soundness.check_bumps(bumped, obstacle or "a reverse pass does not follow how they move the payoff")
        check_size(model, by_adjoint)
        return by_adjoint, bumped

    def _obstacle_to_greeks(self) -> str | None:
        problem = self.plan.problem
        if problem.reversible is None or problem.is_certain or (self.holds_policy and problem.program is None):
            return "it needs a random payoff that looks only at dates"
        if problem.contract.reads_curves:
            return "it needs a script without discount() or forwards()"
        if not all(map(soundness.has_smooth_volatility, problem.model.asset_models)):
            return "it needs black_scholes, merton or local_vol, with a CEV's beta above 1/3 and no leverage"
        return "it needs a run without conditioning" if self.plan.conditioning else self.obstacle

    def _revaluations(self, stencils: Stencils) -> float:
        """What these bumps cost, in prices. A walk steps only the asset that has moved."""
        bumps = Prices(self.plan.source(0), walking_plan(self.plan), Tuning(), stencils=widened(stencils, 1))
        if self.holds_policy or not bumps.walks:
            return len(stencils.shifts)
        return bumps.path_nanoseconds / replace(bumps, stencils=None).path_nanoseconds - 1

    def greeks_by_adjoint(self, stencils: Stencils | None, method: Method) -> list[str]:
        """The names of the stencils' Greeks that a reverse pass should give instead."""
        if stencils is None or method.greeks_by not in ("auto", "adjoint"):
            return []
        moves, obstacle = stencils.axes.moves, self._obstacle_to_greeks()
        names = [name for name in ("delta", "vega", "rho") if name in stencils.methods and not moves.bump_of(name)]
        if method.greeks_by == "adjoint":
            if obstacle:
                raise refuse("/method/greeks_by", f"A reverse pass cannot be used: {obstacle}. Use auto or bump.")
            return names
        # Gamma's bumps give delta for nothing.
        names = [name for name in names if name != "delta" or "gamma" not in stencils.methods]
        if obstacle or not names:
            return []
        fewest = _MOST_HEDGED_BUMPS * _REVALUATIONS_A_BUMP if self._has_hedged_bumps else _FEWEST_REVALUATIONS
        bumped = replace(stencils, methods={name: stencils.methods[name] for name in names})
        return names if self._revaluations(bumped) >= fewest else []
