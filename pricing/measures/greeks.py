"""Greeks, which are simulated beside the price until each meets its tolerance."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from pricing.errors import Notice, refuse
from pricing.estimation.simulation import start
from pricing.market.local_fit import LEAST_DOUBT
from pricing.measures.adjoint_run import AdjointRun
from pricing.measures.group import Measure
from pricing.measures.integrands import Prices
from pricing.measures.reverse_passes import USUAL_PATHS
from pricing.measures.slopes import AdjointSlopes, BumpedSlopes, Slopes
from pricing.request import GreekName
from pricing.risk import soundness
from pricing.risk.accuracy import Measured
from pricing.risk.adjoint import Move, Rows, carries_a_fit, fits_for
from pricing.risk.stencils import Axes, Component, Stencils

if TYPE_CHECKING:
    from pricing.measures.trade import Trade

FAMILIES = (("delta", "gamma"), ("vega",), ("rho",), ("theta",))
"""The Greeks that have revaluations in common."""


def _moves(names: Sequence[str], axes: Axes, quoted: Sequence[bool]) -> Iterator[tuple[Component, Move]]:
    """Yield each component of these Greeks, with the move of the market whose slope it is."""
    for name in names:
        for asset, axis in enumerate(axes.of_greek(name)):
            up, down = Move.sizes(axis, any(quoted) if name == "rho" else quoted[asset])
            part = Component(
                name, () if name == "rho" else (asset,), "adjoint", 1 / (axis.typical_move * axis.unit), {}
            )
            shifts = (axes.along(name, {asset: 1.0}, size) for size in (up, down))
            yield part, Move(next(shifts), next(shifts), (up - down) * axis.unit)


def _adjoint_slopes(trade: "Trade", names: Sequence[str], axes: Axes) -> AdjointSlopes | None:
    """Start a reverse pass for these Greeks. Return None if the script cannot be smoothed."""
    method, run, levels = trade.method, trade.run, trade.levels
    if (base := trade.adjoints(method.paths or USUAL_PATHS)) is None:
        if method.greeks_by == "adjoint":
            cause = f"A reverse pass would be wrong: {soundness.UNSEEN_JUMP}."
            raise refuse("/method/greeks_by", f"{cause} Use auto or bump.")
        return None
    quoted = carries_a_fit(trade.problem.model)
    parts, moves = zip(*_moves(names, axes, quoted), strict=True)
    base = replace(base, rows=Rows(moves, fits := fits_for(moves, trade.problem, run)))
    if method.allows_controls:
        start([levels.base], run)
        base = replace(base, centre=levels.base.read().mean)
    adjoint = AdjointRun(base, None, method.confidence, run)
    adjoint.base.shares_with = levels.base if isinstance(levels.base.integrand, Prices) and not method.paths else None
    adjoint.start(trade.corrections_for_greeks(), levels.extrapolates)
    return AdjointSlopes(trade, adjoint, parts, lambda values: LEAST_DOUBT * values * bool(fits))


def _by_family(stencils: Stencils) -> list[Stencils]:
    chosen = ({name: how for name, how in stencils.methods.items() if name in family} for family in FAMILIES)
    return [replace(stencils, methods=methods) for methods in chosen if methods]


class Greeks(Measure):
    def __init__(self, names: Sequence[GreekName]) -> None:
        self.names, self.sources = names, list[Slopes]()

    def start(self, trade: "Trade") -> None:
        """Start the Greeks before the price, which uses their paths too.

        Where paths are dear, each family runs apart and takes only the paths that it needs.
        """
        if not self.names:
            return
        stencils, method = trade.stencils(self.names), trade.method
        reversed_names = trade.adjoint_choice().greeks_by_adjoint(stencils, method)
        adjoint = _adjoint_slopes(trade, reversed_names, stencils.axes) if reversed_names else None
        left = [name for name in self.names if not (adjoint and name in reversed_names)]
        bumped = [trade.stencils(left) if adjoint else stencils] if left else []
        if bumped and trade.has_dear_paths and not method.paths and not trade.problem.is_certain:
            bumped = _by_family(bumped[0])
        self.sources = [BumpedSlopes(trade, family, trade.shared_levels_for) for family in bumped]
        start([simulation for source in self.sources for simulation in source.simulations], trade.run)
        self.sources += [adjoint] if adjoint else []

    def measured(self) -> list[Measured]:
        return [figure for source in self.sources for figure in source.measured()]

    def notices(self, has_tolerance: bool) -> list[Notice]:
        shortfall = max((source.shortfall() for source in self.sources), default=0.0)
        return shortfall_notices(shortfall) if has_tolerance else []


def shortfall_notices(shortfall: float) -> list[Notice]:
    message = f"The noise of a Greek is {shortfall:.2g} times what `greeks_tolerance` allows."
    return [Notice("greeks_tolerance", message)] if shortfall > 1 else []
