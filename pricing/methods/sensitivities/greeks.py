"""Delta, vega and rho from one reverse pass, where that is quicker than revaluing for each."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from pricing.errors import refuse
from pricing.estimation.interval import SampleMean, student
from pricing.estimation.levels import Levels
from pricing.estimation.rule import Target
from pricing.estimation.run import Run
from pricing.estimation.simulation import Simulation, start
from pricing.methods.integrands import Prices, walking_plan
from pricing.methods.sensitivities.adjoint_run import AdjointRun, Reading
from pricing.methods.sensitivities.integrand import Adjoints
from pricing.reduction.integrand import Tuning
from pricing.request import Method
from pricing.risk import soundness
from pricing.risk.accuracy import DEFAULT_TOLERANCE, GreekGroup, Measured
from pricing.risk.adjoint import LEAST_DOUBT, Move, Rows, fits_for, is_on_quotes
from pricing.risk.greeks import widened
from pricing.risk.stencils import Axes, Component, Stencils
from pricing.sampling.nets import REPLICATES
from pricing.valuation.plan import Plan

# A reverse pass costs about two revaluations, but its slopes are noisier than wide bumps. In the trials of
# docs/benchmarks.md it is the quicker from about this many.
_FEWEST_REVALUATIONS = 8


def _obstacle(plan: Plan) -> str | None:
    problem = plan.problem
    if problem.reversible is None or problem.is_certain:
        return "a random payoff that looks only at dates"
    if not soundness.fits_in_memory(problem.model):
        return "smaller surfaces"
    if not all(map(soundness.has_smooth_volatility, problem.model.asset_models)):
        return "black_scholes, merton or local_vol, with a CEV's beta above 1/3"
    return (
        "a run without conditioning, and a tail that is not too heavy"
        if plan.conditioning or plan.parity_units
        else None
    )


def _revaluations(plan: Plan, stencils: Stencils) -> float:
    """What the bumps cost, in prices. A walk steps only the asset that has moved, and so needs less than one each."""
    bumps = Prices(plan.source(0), walking_plan(plan), Tuning(), stencils=widened(stencils, 1))
    if not bumps.walks:
        return len(stencils.shifts)
    return bumps.path_nanoseconds / replace(bumps, stencils=None).path_nanoseconds - 1


def by_adjoint(plan: Plan, stencils: Stencils | None, method: Method, fewest: int = _FEWEST_REVALUATIONS) -> list[str]:
    """Those of the stencils' Greeks that a reverse pass should give instead. Gamma's bumps give delta for nothing."""
    if stencils is None or method.greeks_by not in ("auto", "adjoint"):
        return []
    moves, obstacle = stencils.axes.moves, _obstacle(plan)
    names = [name for name in ("delta", "vega", "rho") if name in stencils.methods and not moves.bump_of(name)]
    if method.greeks_by == "adjoint":
        if obstacle:
            raise refuse("/method/greeks_by", f"A reverse pass needs {obstacle}. Use auto or bump.")
        return names
    names = [name for name in names if name != "delta" or "gamma" not in stencils.methods]
    if obstacle or not names:
        return []
    bumped = replace(stencils, methods={name: stencils.methods[name] for name in names})
    return names if _revaluations(plan, bumped) >= fewest else []


def _moves(names: Sequence[str], axes: Axes, quoted: Sequence[bool]) -> Iterator[tuple[Component, Move]]:
    for name in names:
        for asset, axis in enumerate(axes.of_greek(name)):
            up, down = Move.sizes(axis, any(quoted) if name == "rho" else quoted[asset])
            shifts = (axes.along(name, {asset: 1.0}, size) for size in (up, down))
            part = Component(
                name, () if name == "rho" else (asset,), "adjoint", 1 / (axis.typical_move * axis.unit), {}
            )
            yield part, Move(next(shifts), next(shifts), (up - down) * axis.unit)


class AdjointGreeks(GreekGroup):
    def __init__(self, adjoint: AdjointRun, parts: Sequence[Component], method: Method, run: Run) -> None:
        self._adjoint, self._parts, self._run = adjoint, parts, run
        self._tolerance, self._errors = method.greeks_tolerance or DEFAULT_TOLERANCE, student(method.confidence)

    @classmethod
    def started(
        cls,
        names: Sequence[str],
        axes: Axes,
        base: Adjoints | None,
        levels: Levels,
        indices: range,
        method: Method,
        run: Run,
    ) -> "AdjointGreeks | None":
        """Beside the price's `levels`. Without a `base` the script cannot be smoothed, and there are none."""
        if base is None:
            if method.greeks_by == "adjoint":
                raise refuse(
                    "/method/greeks_by", f"A reverse pass would be wrong: {soundness.UNSEEN_JUMP}. Use auto or bump."
                )
            return None
        model = base.plan.problem.model
        parts, moves = zip(*_moves(names, axes, [is_on_quotes(asset) for asset in model.asset_models]), strict=True)
        base = replace(base, rows=Rows(moves, fits_for(moves, base.plan.problem, run)))
        if method.allows_controls:
            start(levels.simulations[:1], run)
            base = replace(base, centre=levels.base.read().mean)
        adjoint = AdjointRun(base, None, method.confidence, run)
        is_alike = isinstance(levels.base.integrand, Prices)
        adjoint.base.shares_with = levels.base if is_alike and not method.paths else None
        adjoint.start(indices, levels.extrapolates)
        return cls(adjoint, parts, method, run)

    @property
    def simulations(self) -> list[Simulation]:
        return self._adjoint.simulations

    def sizes_for(self, paths: int) -> tuple[dict[Simulation, int], dict[Simulation, int]]:
        base, *others = self.simulations
        samples = -(-base.source.samples_for(paths) // REPLICATES) * REPLICATES
        return self._adjoint.levels.measuring_sizes(samples, others), {base: samples}

    def measured(self, price: SampleMean, size: float) -> list[Measured]:
        return self._measured(self._adjoint.read(), size)

    def _measured(self, found: Reading, size: float) -> list[Measured]:
        unseen = self._adjoint.unseen
        of_fits = LEAST_DOUBT * found.means * bool(self._adjoint.integrand.rows.fits)
        biases = np.hypot(found.bias, of_fits).tolist()
        columns = zip(self._parts, found.means.tolist(), found.noise.tolist(), biases, found.deviations, strict=True)
        return [
            Measured(
                part, mean, noise, size, SampleMean(0.0), float(np.hypot(bias, unseen * part.per_price)), False, own
            )
            for part, mean, noise, bias, own in columns
        ]

    def bump_targets(self, found: Sequence[Measured]) -> list[Target]:
        narrow = self._adjoint.narrowing(np.array([self._tolerance * own.size for own in found]))
        return [Target.of_action(narrow)] if narrow and not self._run.expired else []

    def targets(self, price: SampleMean, size: float) -> list[Target]:
        found = self._adjoint.read()
        measured = self._measured(found, size)
        targets = self.bump_targets(measured)
        for row, own in enumerate(measured):
            allowed = self._tolerance * own.size
            noises = {s: self._errors * float(e[row]) for s, e in found.noises.items()}
            targets.append(
                Target(allowed * self._errors, noises, has_variation=price.effective_size > 0, priority=len(measured))
            )
            if self._adjoint.levels.can_refine:
                proven = float(found.proven_step_bias[row])
                targets.append(Target(allowed, {}, proven, proven, self._adjoint.refine))
        return targets
