"""The sensitivities of a price without early exercise."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from pricing.errors import Notice
from pricing.estimation.interval import SampleMean
from pricing.estimation.levels import Levels
from pricing.estimation.run import Run
from pricing.estimation.simulation import grow
from pricing.limits import MAX_BUMPED
from pricing.methods.integrands import Prices
from pricing.methods.sensitivities import running
from pricing.methods.sensitivities.adjoint_run import AdjointRun
from pricing.methods.sensitivities.integrand import Adjoints, smoothing_of, with_hedges
from pricing.models.inputs import Input
from pricing.reduction import pilot
from pricing.reduction.integrand import Tuning
from pricing.request import Method
from pricing.result import Sensitivity
from pricing.risk import soundness
from pricing.risk.accuracy import Measured, SimulatedGreeks
from pricing.risk.adjoint import Rows, check_size
from pricing.risk.greeks import simulated_axes
from pricing.risk.input_axes import with_inputs
from pricing.risk.stencils import Stencils
from pricing.sampling.nets import REPLICATES
from pricing.valuation.plan import Plan

# Of the time allowed, kept from the price for them.
_ADJOINT_SHARE, _BUMPS_SHARE = 0.25, 0.5


def _without_adjoint(plan: Plan, inputs: Sequence[Input]) -> str | None:
    """Why no input has one, if so."""
    problem = plan.problem
    if problem.reversible is None and not problem.has_seeds:
        return "this contract has no reverse pass under this model"
    if not soundness.fits_in_memory(problem.model):
        return "the surfaces are too large for a reverse pass"
    if plan.parity_units:
        return "the spot's tail is too heavy for the slopes of single paths"
    # Only bumps show a kink at today's market.
    return "nothing is random" if problem.is_certain and len(inputs) <= MAX_BUMPED else None


class SimulatedSensitivities:
    def __init__(
        self, prices: Prices, levels: Levels, inputs: Sequence[Input], paths: float, method: Method, run: Run
    ) -> None:
        """After the first samples of the price's `levels`, whose base is `prices`. It expects so many `paths`."""
        self._levels, self._inputs, self._method, self._run = levels, inputs, method, run
        plan, self._problem, self._steps = prices.plan, prices.plan.problem, prices.plan.steps
        self._axes, reason = with_inputs(simulated_axes(plan), self._problem, inputs), _without_adjoint(plan, inputs)
        self._by_adjoint = [] if reason else [own for own in inputs if soundness.has_adjoint(self._problem.model, own)]
        soundness.check_bumps(self._bumped, reason or "the model's paths do not move smoothly with them")
        self._adjoint = self._started(prices, paths) if self._by_adjoint else None
        if self._by_adjoint and not self._adjoint:
            self._by_adjoint = []
            soundness.check_bumps(self._bumped, soundness.UNSEEN_JUMP)

    @property
    def _bumped(self) -> list[Input]:
        covered = set(self._by_adjoint)
        return [own for own in self._inputs if own not in covered]

    @property
    def share_of_time(self) -> float:
        return _BUMPS_SHARE if self._bumped else _ADJOINT_SHARE

    def _own_plan(self, plan: Plan) -> tuple[Plan, Tuning]:
        """Without conditioning. A tilt that suits that may leave the plain payoff without a path that pays."""
        plan = replace(plan, problem=replace(plan.problem, has_plain_bridges=True))
        kept = () if self._method.variance_reduction == "auto" else plan.reductions - {"conditioning"}
        return pilot.choose(plan.using(*kept), self._method, self._run, conditioning=False)

    def _started(self, prices: Prices, paths: float) -> AdjointRun | None:
        model, base = self._problem.model, self._levels.base
        is_own = prices.plan.conditioning or self._problem.needs.continuous
        check_size(model, self._by_adjoint)
        plan, tuning = self._own_plan(prices.plan) if is_own else (prices.plan, prices.tuning)
        adjoints = Adjoints(plan.source(0), plan, tuning)
        free = 0.0 if self._method.paths else running.FREE_NANOSECONDS / adjoints.path_nanoseconds
        smoothing = smoothing_of(plan, tuning, max(paths, free), self._run) if self._problem.reversible else None
        if self._problem.reversible and not smoothing:
            return None
        rows = Rows.for_inputs(self._problem, self._by_adjoint, self._axes, self._run)
        adjoints, known = replace(adjoints, rows=rows, smoothing=smoothing), None
        if self._method.allows_controls:
            adjoints, known = with_hedges(replace(adjoints, centre=base.read().mean), self._run)
        adjoint = AdjointRun(adjoints, known, self._method.confidence, self._run)
        if not is_own and base.source.samples_for(self._method.paths or base.paths) % REPLICATES == 0:
            grow({adjoint.base: base.samples}, self._run)
            base.carrier, adjoint.base.shares_with = adjoint.base, base
        return adjoint

    def _corrections(self) -> range:
        """The price's. Where the contract's dates alone make a fine grid, the last would add little but noise."""
        own, steps = self._levels.corrections, self._steps
        spares_one = min(own, default=0) == 1 < len(own) and steps >= self._problem.single_grid_steps
        return range(min(own, default=0), max(own, default=-1) + 1 - spares_one)

    def _of_adjoint(self, adjoint: AdjointRun, budget: running.Budget, size: float) -> list[Measured]:
        adjoint.base.shares_with, problem = None, self._problem
        adjoint.start(self._corrections(), self._levels.extrapolates)
        found = running.by_adjoint(adjoint, self._by_adjoint, self._axes, budget, size, self._run)
        if not problem.is_on_an_edge:
            return found
        # On a kink a reverse pass gives the slope on one side.
        pairs = zip(found, self._by_adjoint, strict=True)
        return [replace(own, is_undefined=number.fields == ("spot",)) for own, number in pairs]

    def finish(
        self, price: SampleMean, size: float, levels_for: Callable[[Stencils], Levels]
    ) -> tuple[list[Sensitivity], list[Notice]]:
        method, run = self._method, self._run
        budget = running.Budget(self._levels, len(self._corrections()), method, run)
        with run.sparing(0.5 if self._bumped else 0.0):
            found = self._of_adjoint(self._adjoint, budget, size) if self._adjoint else []
        if self._bumped:
            stencils = Stencils({own.pointer: "bump" for own in self._bumped}, self._axes)
            bumps = SimulatedGreeks(self._problem, stencils, levels_for, method, run)
            found += running.by_bumps(bumps, len(self._corrections()), budget, price, size, run)
        return running.written(found, self._inputs, self._problem.is_certain)
