"""Which of a group's trades can have their Greeks from the same bumps, and how long those bumps are.

A bump must suit the trade whose price bends soonest, but a short one is noisy wherever a payoff jumps. So a note on the
eve of a call is bumped apart from the notes that have months to go.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

from pricing.portfolio.shared.bundle import Member
from pricing.risk.greeks import axes_of, simulated_axes
from pricing.risk.stencils import Axes, Axis
from pricing.valuation.plan import Plan

# A trade whose payoff jumps takes bumps that are up to this many times shorter than it would choose alone. Its gamma is
# then five times as noisy, but a further cohort would take all the steps and the fits again.
_MOST_SHORTENING = 3.0


def axes_alone(member: Member) -> Axes:
    """Return the axes that the member's bumps would have if it were priced alone."""
    return simulated_axes(Plan.of(member.problem, member.holding.request.method))


def _reach(axes: Axes, greek: str) -> float:
    """Return how far the inputs of this Greek can be bumped.

    Only a spot may have to stop short of a kink on both sides.
    """
    if greek in ("delta", "gamma"):
        return min(min(axis.scale, axis.room_below, axis.room_above) for axis in axes.spots)
    # The noise grows more slowly as other bumps than the spot's shrink, so they bear the square of the shortening.
    return min(axis.scale for axis in axes.of_greek(greek)) ** 0.5


def cohorts(axes: Mapping[Member, Axes], greek: str) -> Iterator[list[Member]]:
    """Split these trades into cohorts that can share bumps.

    A trade whose payoff is continuous loses little by a shorter bump, and joins any cohort.
    """
    cohort, shortest = list[Member](), 0.0
    for member in sorted(axes, key=lambda member: _reach(axes[member], greek)):
        reach = _reach(axes[member], greek)
        if cohort and member.jump and reach > _MOST_SHORTENING * shortest:
            yield cohort
            cohort = []
        cohort, shortest = [*cohort, member], shortest if cohort else reach
    yield from filter(None, [cohort])


def _narrowest(axes: Iterable[Axis], default: Axis) -> Axis:
    """Return the `default` axis with the tightest limits of the `axes`.

    The `default` is the group's axis, whose typical move is that of the longest life.
    """
    if not (axes := list(axes)):
        return default
    limits = ("scale", "room_below", "room_above", "longest_step")
    return replace(default, **{name: min(getattr(axis, name) for axis in axes) for name in limits})


def common_axes(members: Sequence[Member], axes: Mapping[Member, Axes], plan: Plan) -> Axes:
    """Return axes, by the group's assets, whose bumps suit all these members.

    The `plan` must be that of the members.
    """
    member_axes, problem = [axes[member] for member in members], plan.problem
    group_axes = axes_of(problem, problem.horizon, member_axes[0].bump)

    def by_asset(greek: str) -> tuple[Axis, ...]:
        placed = [dict(zip(member.places, axes[member].of_greek(greek), strict=True)) for member in members]
        return tuple(
            _narrowest((trade_axes[place] for trade_axes in placed if place in trade_axes), default)
            for place, default in enumerate(group_axes.of_greek(greek))
        )

    time = _narrowest((trade_axes.time for trade_axes in member_axes), group_axes.time)
    read = {
        member.places[asset] for member in members for asset in set(range(len(member.places))) - axes[member].unread
    }
    blurred = [trade_axes for trade_axes in member_axes if trade_axes.blur] or member_axes
    return replace(
        group_axes,
        spots=by_asset("delta"),
        volatilities=by_asset("vega"),
        rate=_narrowest((trade_axes.rate for trade_axes in member_axes), group_axes.rate),
        time=replace(time, room_above=min(time.room_above, group_axes.time.room_above)),
        blur=blurred[0].blur,
        blurred_scale=min(trade_axes.blurred_scale for trade_axes in blurred),
        blur_order=min(trade_axes.blur_order for trade_axes in blurred),
        jump=sum(abs(member.holding.quantity) * axes[member].jump for member in members),
        arrivals=simulated_axes(plan).arrivals,
        unread=frozenset(range(problem.assets)) - read,
    )
