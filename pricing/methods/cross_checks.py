"""Prices without simulation, as outcomes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pricing.arrays import Vector
from pricing.contracts.european import FinalValueOption
from pricing.contracts.underlying import THE_ASSET
from pricing.errors import refuse
from pricing.estimation.interval import SampleMean
from pricing.estimation.rule import StoppedBy
from pricing.estimation.run import Run, Task
from pricing.measures.outcome import Outcome
from pricing.models.base import Model
from pricing.models.grid import Grid
from pricing.models.inputs import Input
from pricing.models.protocols import HasLocalVariance
from pricing.models.shift import Shift
from pricing.reference.closed_form import closed_form
from pricing.reference.lattices import Lattice
from pricing.request import LEAST_PRICE, GreekName, Method
from pricing.risk.accuracy import DEFAULT_TOLERANCE, Measured, narrowed, report, without_noise
from pricing.risk.greeks import CERTAIN_BUMP, SMOOTH_BUMP, axes_of, stencils_of
from pricing.risk.input_axes import with_inputs
from pricing.risk.soundness import check_bumps
from pricing.risk.stencils import Stencils
from pricing.risk.sums import written
from pricing.valuation.problem import Problem
from pricing.valuation.terms import contract_under

_FIRST_STEPS = 128
_MOST_STEPS = 8_192
# A central difference moves the market twice, and the check of its truncation twice more.
_SOLVES_A_SLOPE = 4
_ALWAYS = {"type", "confidence", "seed", "max_seconds", "abs_tolerance", "rel_tolerance", "greeks_by"}
_Values = Callable[[list[Shift]], list[Vector]]
"""Gives each shift's value, followed by any less exact versions of that value, which show its error."""


def _differences(problem: Problem, stencils: Stencils | None, values_at: _Values) -> list[Measured]:
    """Return the stencils' slopes, with the bumps narrowed for as long as their truncation errors call for it."""
    values, slopes = dict[Shift, Vector](), []  # half a bump has half its points in common with the whole
    while stencils:
        if new := [shift for shift in dict.fromkeys((Shift(), *stencils.shifts)) if shift not in values]:
            values.update(zip(new, np.array(values_at(new)), strict=True))
        columns = stencils.samples(values[Shift()], lambda point: values[point.shift])
        slopes = without_noise(stencils, columns, max(abs(values[Shift()][0]), LEAST_PRICE * problem.scale))
        stencils = narrowed(stencils, slopes, DEFAULT_TOLERANCE)
    return slopes


def _with_slopes(
    outcome: Outcome,
    problem: Problem,
    names: Sequence[GreekName],
    inputs: Sequence[Input],
    dates: Vector,
    bump: float,
    values_at: _Values,
) -> Outcome:
    """Return the outcome with its Greeks and sensitivities, found by finite differences."""
    if not names and not inputs:
        return outcome
    if outcome.method.greeks_by not in ("auto", "bump"):
        raise refuse("/method/greeks_by", "Without simulation Greeks are differences of prices. Use auto or bump.")
    check_bumps(inputs, f"{outcome.method.type} has no reverse pass")
    first = next((float(date) for date in dates if date > 0), 0.0)
    axes = with_inputs(axes_of(problem, first, bump, first), problem, inputs)
    if names:
        slopes = _differences(problem, stencils_of(dict.fromkeys(names, "bump"), axes), values_at)
        greeks, notices = report(slopes, names, problem.assets, problem.is_certain)
        outcome = replace(outcome, greeks=greeks, notices=notices)
    if inputs:
        slopes = _differences(problem, Stencils(dict.fromkeys(axes.inputs, "bump"), axes), values_at)
        outcome = outcome.with_sensitivities(*written(slopes, inputs, problem.is_certain))
    return outcome


def analytic(
    problem: Problem, method: Method, greeks: Sequence[GreekName], inputs: Sequence[Input], run: Run
) -> Outcome:
    method.refuse_all_except(_ALWAYS, "to a closed form")

    def value(shift: Shift) -> float:
        model = problem.model.shifted(shift)
        shifted_price = closed_form(contract_under(problem.contract, shift, model), model, shift.elapsed)
        if shifted_price is None:
            raise refuse("/method/type", "There is no closed form for this contract and model. Use monte_carlo.")
        return shifted_price

    def values_at(shifts: list[Shift]) -> list[Vector]:
        return [np.array([value(shift)]) for shift in shifts]

    price = value(Shift())
    outcome = Outcome(SampleMean(price), price, price, method, 0, 0, "exact")
    return _with_slopes(outcome, problem, greeks, inputs, problem.dates, CERTAIN_BUMP, values_at)


@dataclass(frozen=True, eq=False)
class _Solve(Task):
    contract: FinalValueOption
    model: Model
    kind: str

    def __call__(self, part: tuple[int, Shift]) -> list[tuple[float, float]]:
        steps, shift = part
        model = self.model.shifted(shift)
        contract = contract_under(self.contract, shift, model)
        assert isinstance(contract, FinalValueOption)
        lattice = Lattice(contract, model, self.model)
        grid = Grid.through(dates := lattice.dates(), steps, np.diff(dates) / (dates[-1] or 1.0) + 1 / dates.size)
        with np.errstate(all="ignore"):
            return [lattice.solver(self.kind)(Grid(grid.dates, grid.counts, shift.elapsed))]


def lattice(
    problem: Problem, method: Method, greeks: Sequence[GreekName], inputs: Sequence[Input], run: Run
) -> Outcome:
    """Price by finite differences or a binomial tree.

    The steps are doubled until the last changes in price fit the tolerance, and those changes set the interval.
    """
    contract, model = problem.contract, problem.model
    if not isinstance(contract, FinalValueOption) or contract.written_on is not THE_ASSET:
        raise refuse(
            "/method/type", "This prices european, binary, bermudan and american on one asset. Use monte_carlo."
        )
    if model.random_rates:
        raise refuse("/method/type", "This has no random rates. Use monte_carlo, or drop `rate_model`.")
    diffuses = isinstance(problem.asset, HasLocalVariance) and not problem.jump_sources
    if not diffuses or (method.type == "binomial" and not problem.traits.is_lognormal):
        models = "black_scholes" if method.type == "binomial" else "black_scholes and local_vol"
        raise refuse("/method/type", f"This works for {models}. Use monte_carlo.")
    method.refuse_all_except(_ALWAYS | {"steps"}, f"to {method.type}")
    task, dates = _Solve(contract, model, method.type), Lattice(contract, model, model).dates()
    intervals = dates.size - 1
    steps = method.steps or max(_FIRST_STEPS, 4 * intervals)
    if not 4 * intervals <= steps <= _MOST_STEPS:
        raise refuse("/method/steps", f"Use between {4 * intervals} and {_MOST_STEPS} steps: at least 4 for each date.")
    # Twice the steps cost four times as much, and each slope then solves several markets on the same lattices.
    solves = 1 + _SOLVES_A_SLOPE * (len(greeks) + len(inputs))
    last_refinement = run.elapsed + run.seconds_left / (4 * solves)
    solved = run.gather(task, [(max(steps // share, 1), Shift()) for share in (4, 2, 1)], whole=True)
    stopped_by: StoppedBy | None = None
    while True:
        prices = [price for price, _ in solved]
        error = (
            solved[-1][1]
            + 1.5 * max(abs(prices[-1] - prices[-2]), abs(prices[-2] - prices[-3]) / 2)
            + 1e-9 * abs(prices[-1])
        )
        if not np.isfinite(error):
            raise OverflowError
        if error <= method.tolerance(prices[-1], problem.scale):
            stopped_by = "tolerance"
        elif method.steps or 2 * steps > _MOST_STEPS:
            stopped_by = "limit"
        elif run.elapsed >= last_refinement:
            stopped_by = "max_seconds"
        if stopped_by:
            break
        steps *= 2
        solved = solved + run.gather(task, [(steps, Shift())])

    def values_at(shifts: list[Shift]) -> list[Vector]:
        parts = [(steps // share, shift) for shift in shifts for share in (1, 2, 4)]
        fine, half, quarter = np.array(run.gather(task, parts, whole=True))[:, 0].reshape(-1, 3).T
        # As for the price, the change before the last counts too, since the last may be small by chance.
        return list(np.column_stack([fine, half, fine + (quarter - half) / 2]))

    price, details = prices[-1], {"bias_estimate": prices[-2] - prices[-1]}
    ends, resolved = (price - error, price + error), method.but(steps=steps)
    outcome = Outcome(SampleMean(price).widened(error), *ends, resolved, 0, steps, stopped_by, details=details)
    return _with_slopes(outcome, problem, greeks, inputs, dates, SMOOTH_BUMP, values_at)
