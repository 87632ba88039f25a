"""Which sensitivities a reverse pass gets right, and which must be bumped."""

from collections.abc import Sequence
from typing import TypeGuard

import numpy as np

from pricing.errors import Notice, refuse
from pricing.limits import MAX_BUMPED, MAX_TABLE_VALUES
from pricing.market.surfaces import Cev, ImpliedGrid, LocalSpline
from pricing.models.base import AssetModel, Model
from pricing.models.heston import Heston
from pricing.models.inputs import Input
from pricing.models.protocols import HasState
from pricing.models.shift import Shift
from pricing.models.surface_model import SurfaceModel
from pricing.models.variance_tangents import PARAMETERS
from pricing.risk.input_axes import SINGULAR
from pricing.valuation.problem import Problem

# A spot that is about to be absorbed moves as a power 1 / 2(1 - β) of the step. From this β down, the slope of that
# has no fourth moment, and its error bar could not be trusted.
_LEAST_BETA = 1 / 3
# The slope of a path in Heston's parameters goes as one over the root of its variance. That has a second moment from a
# ratio 2κθ / ξ² of 1 on (Feller, 1951), and over a step of finite length a fourth one too.
_LEAST_FELLER_RATIO = 1.0
# A parameter this near the edge of its range has no room for a central difference.
_LEAST_PARAMETER = 1e-3
_CARRY = {"spot", "rate", "dividend_yield", "dividends", "forwards"}
# An input of 0 is nudged by this, as a share of the spot or as jumps a year. It moves no digit that matters.
_NUDGE = 1e-12
_MOST_NAMED = 6
UNSEEN_JUMP = (
    "the script jumps other than by a plain comparison, as by // or a steep ramp, or has a log, root or quotient near 0"
)


def _has_rough_steps(asset: AssetModel) -> bool:
    return isinstance(asset, SurfaceModel) and isinstance(asset.surface, Cev) and asset.surface.beta <= _LEAST_BETA


def is_levered(asset: AssetModel) -> TypeGuard[SurfaceModel]:
    return isinstance(asset, SurfaceModel) and asset.needs_leverage


def levers_another_form(asset: AssetModel) -> bool:
    """Whether the asset has a leverage on a surface other than quotes or a spline.

    Only those two have knots that hold for a period, as a leverage's slopes need.
    """
    return is_levered(asset) and not isinstance(asset.surface, ImpliedGrid | LocalSpline)


def has_smooth_volatility(asset: AssetModel) -> bool:
    is_rough = _has_rough_steps(asset) or isinstance(asset, HasState) or is_levered(asset)
    return asset.traits.adjoint is not None and not is_rough


def _has_smooth_variance(asset: AssetModel) -> bool:
    if not isinstance(asset, Heston) or min(asset.v0, asset.xi, 1 - abs(asset.rho)) <= _LEAST_PARAMETER:
        return False
    return 2 * asset.kappa * asset.theta >= _LEAST_FELLER_RATIO * asset.xi**2


def _moves_paths_smoothly(asset: AssetModel, fields: tuple[str, ...]) -> bool:
    """Whether the asset's paths have a usable slope in the input at these `fields`.

    A count of jumps or switches has no slope, and the slope of a variance near 0 has no bound.
    """
    if _has_rough_steps(asset) or fields[-1] == "intensity":
        return False
    if is_levered(asset):  # Any other number needs a new leverage, and then a bump costs little more.
        return fields == ("surface", "values")
    if fields[0] in PARAMETERS:
        return _has_smooth_variance(asset) and not asset.random_rates
    return not isinstance(asset, HasState) or fields[0] in (*_CARRY, "jumps") or fields[:2] == ("quanto", "rate")


def drives_a_state(model: Model, number: Input) -> bool:
    """Whether the input is a parameter of a random variance or of regimes."""
    is_of_state = number.asset is not None and isinstance(model.asset_models[number.asset], HasState)
    return is_of_state and number.fields[0] not in (*_CARRY, "jumps", "quanto")


def _moves_the_payoff(problem: Problem, number: Input) -> bool:
    """Whether the input moves the payoff other than through the spots and discounts, which a reverse pass follows."""
    if number.is_of_contract or (number.place[0] == "correlation" and problem.needs.watches):
        return True
    is_quanto = number.asset is not None and problem.model.asset_models[number.asset].quanto is not None
    is_linked = number.asset in problem.model.exchange_rates.values() or number.place[0] == "correlation"
    moves_a_forward = (
        is_quanto or (is_linked and bool(problem.model.exchange_rates)) or number.fields[0] in _CARRY - {"spot"}
    )
    return problem.contract.reads_curves and moves_a_forward and not (number.is_of_surface or "spot" in number.fields)


def has_adjoint(problem: Problem, number: Input) -> bool:
    """Whether a reverse pass gives the right slope in this input.

    The pass goes back through every asset, so an asset that declares no adjoint leaves all inputs to bumps.
    """
    model = problem.model
    if _moves_the_payoff(problem, number) or any(asset.traits.adjoint is None for asset in model.asset_models):
        return False
    if number.place[0] in ("variance_correlation", "rate_model") or any(map(levers_another_form, model.asset_models)):
        return False
    if model.random_rates and (number.place[0] == "correlation" or model.exchange_rates):
        return False
    # A quanto's drift is followed back to its exchange rate's spot, but not through a random variance of either.
    if any(isinstance(model.asset_models[place], HasState) for pair in model.path_quantos.items() for place in pair):
        return False
    assets = model.asset_models if number.asset is None else model.asset_models[number.asset : number.asset + 1]
    return all(_moves_paths_smoothly(asset, number.fields) for asset in assets)


def fits_in_memory(model: Model) -> bool:
    """Whether a reverse pass has the memory: it keeps a kilobyte for each value of a surface's table or grid."""
    tables = [asset.table for asset in model.asset_models if isinstance(asset, SurfaceModel)]
    sizes = (table.values.size if table.knots is None else len(table.values) * table.knots.size for table in tables)
    return sum(sizes) <= MAX_TABLE_VALUES


def _named(inputs: Sequence[Input]) -> str:
    more = f" and {len(inputs) - _MOST_NAMED:,} more" if len(inputs) > _MOST_NAMED else ""
    return ", ".join(number.pointer for number in inputs[:_MOST_NAMED]) + more


def check_bumps(bumped: Sequence[Input], reason: str) -> None:
    if len(bumped) > MAX_BUMPED:
        excess = f"{len(bumped):,} of these would each be bumped, since {reason}; at most {MAX_BUMPED} can be."
        mend = "Narrow the pointers, such as to one asset or one row of a surface, and send the rest in other requests."
        raise refuse("/sensitivities", f"{excess} They are {_named(bumped)}. {mend}")


def without_singular_correlations(model: Model, inputs: Sequence[Input]) -> tuple[list[Input], list[Notice]]:
    """The inputs without those in a singular correlation matrix, which cannot move, and a notice if there are any."""
    matrices = {"correlation": model.correlation_matrix, "variance_correlation": model.variance_matrix}
    singular = {name for name, matrix in matrices.items() if matrix.size and np.linalg.eigvalsh(matrix)[0] < SINGULAR}
    stuck = [number for number in inputs if number.place[0] in singular]
    message = f"The correlation matrix is singular, so these have no slope and are left out: {_named(stuck)}."
    notices = [Notice("sensitivity_undefined", f"{message} Move it a little towards 0 to get them.")] if stuck else []
    return [number for number in inputs if number.place[0] not in singular], notices


def with_zero_inputs_nudged(model: Model, inputs: Sequence[Input], has_bridges: bool) -> Model:
    """The model with a token size for each input that is 0 and would otherwise have no slope.

    A dividend, a source of jumps or a rate's noise that is 0 is not simulated. A correlation of 0 is nudged too if the
    contract `has_bridges`, since only at 0 are bridges exact without levels.
    """
    names = ("amount", "proportion", "intensity", "log_mean", "log_std", *["correlation"] * has_bridges)
    for number in inputs:
        is_unsimulated = number.place == ("rate_model", "volatility") or number.fields[-1] in names
        if number.value == 0 and is_unsimulated:
            scale = model.spots[number.asset or 0] if number.fields[-1] == "amount" else 1.0
            model = model.shifted(Shift(place=number.place, amount=_NUDGE * scale))
    return model
