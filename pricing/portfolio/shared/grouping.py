"""Which trades set out on the same paths. This is a first look, which compiles nothing."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from pricing.limits import MAX_ASSETS
from pricing.models.base import Model
from pricing.portfolio.holding import Holding
from pricing.portfolio.market import AssetMap, selected
from pricing.portfolio.shared import reasons
from pricing.request import Method
from pricing.valuation.fitting import unfitted

FEW_NUMBERS = 2
"""A payoff that so few exact spots decide is quickest on paths that have no others."""
DATE_ROUNDING = 1e-10
"""In years. Each schedule rounds its own dates, so two may put one day a little apart."""
_FREE_FIELDS = {"abs_tolerance", "rel_tolerance", "greeks_tolerance", "confidence", "seed", "max_seconds"}
# A group has at most this many trades if they have `FEW_NUMBERS`, this many otherwise, and this many assets × dates.
# The limits bound memory and a block's time.
_MOST_SMALL_TRADES, _MOST_TRADES, _MOST_NUMBERS = 64, 256, 16_384
# An inexact model takes about this many steps on its levels, however few the dates.
_FEWEST_STEPS = 16
# Every path of a group has all the group's assets, so each asset must serve at least this many trades on average.
_LEAST_TRADES_AN_ASSET = 2
MOST_ASSETS_WITH_GREEKS = 8
"""Gamma's revaluations grow with the square of the assets, so a group that has Greeks takes no more than this."""
# Trades that have `FEW_NUMBERS` are grouped only if there are this many. Fewer are soon priced alone, with smaller
# errors.
_FEWEST_SMALL_TRADES = 8


@dataclass(frozen=True)
class Grouped:
    """Trades that are to set out as one group."""

    holdings: tuple[Holding, ...]
    asset_map: AssetMap
    model: Model
    """The model of all the trades' assets."""
    numbers: int
    """The number of assets times the number of dates."""

    @property
    def has_bridges(self) -> bool:
        return any(holding.request.contract.with_fields().needs().continuous for holding in self.holdings)


@dataclass(frozen=True)
class _Candidate:
    holding: Holding
    dates: frozenset[float]
    """The trade's dates, in units of `DATE_ROUNDING`."""
    is_exact: bool
    watches: tuple[int, ...]
    """The extremes that the trade watches, as in `Needs.watches`."""

    @property
    def kind_of_walk(self) -> tuple[bool, tuple[int, ...]]:
        """What trades must have in common to share a walk.

        A low and a high on one walk need a copula, whose corrections are noisy, so highs get walks of their own.
        """
        return self.is_exact, self.watches if 1 in self.watches else ()

    @property
    def numbers(self) -> int:
        return len(self.holding.asset_map.places) * max(len(self.dates), 0 if self.is_exact else _FEWEST_STEPS)


@dataclass
class _Forming:
    members: list[_Candidate] = field(default_factory=list)
    places: set[int] = field(default_factory=set)
    dates: set[float] = field(default_factory=set)
    has_greeks: bool = False

    def takes(self, candidate: _Candidate) -> bool:
        """Add the candidate, whatever its dates are, unless the group would pass a limit.

        Return whether it was added.
        """
        places, dates = self.places.union(candidate.holding.asset_map.places), self.dates | candidate.dates
        has_greeks = self.has_greeks or bool(candidate.holding.request.greeks)
        most_assets = MOST_ASSETS_WITH_GREEKS if has_greeks and places != self.places else MAX_ASSETS
        is_full = len(self.members) == _MOST_TRADES or len(places) > most_assets
        if self.members and (is_full or len(places) * len(dates) > _MOST_NUMBERS):
            return False
        self.members.append(candidate)
        self.places, self.dates, self.has_greeks = places, dates, has_greeks
        return True

    @property
    def saves(self) -> bool:
        """Whether the group's assets serve enough trades each for shared paths to save work."""
        return sum(len(member.holding.asset_map.places) for member in self.members) >= _LEAST_TRADES_AN_ASSET * len(
            self.places
        )


@lru_cache(maxsize=64)
def _chosen_field(method: Method) -> str | None:
    """Return the first field that the method sets but shared paths must choose for themselves, if there is one."""
    fields = Method.__pydantic_fields__.items()
    return next(
        (name for name, spec in fields if name not in _FREE_FIELDS and getattr(method, name) != spec.default), None
    )


class _Looks:
    """Takes a first look at each trade, and caches the schedules and markets that many trades have in common."""

    def __init__(self) -> None:
        self._schedules, self._markets = dict[tuple[float, ...], frozenset[float]](), dict[int, tuple[bool, bool]]()

    def at(self, holding: Holding) -> _Candidate | str:
        """Return the trade as a candidate for a group, or the reason why it cannot be one."""
        request, contract, model = holding.request, holding.request.contract, holding.request.model
        if not isinstance(model, Model):
            return reasons.GIVEN_PATHS
        if contract.has_early_exercise() or contract.inner_contract():
            return reasons.COMPOUND if contract.inner_contract() else reasons.CHOICE
        if chosen := _chosen_field(request.method):
            return reasons.of_method(chosen)
        if request.method.greeks_tolerance and not request.greeks:  # Alone it gets the error that says so.
            return reasons.of_method("greeks_tolerance")
        if id(model) not in self._markets:  # The top market has been fitted, as far as it can be.
            self._markets[id(model)] = model.traits.is_exact, holding.asset_map.market == 0 and bool(unfitted(model))
        is_exact, has_no_fit = self._markets[id(model)]
        # The contract is copied, so that the schedule which it caches is freed with the copy.
        if (shared := contract.with_fields().on_shared_paths(model.spots.size)) is None or has_no_fit:
            return reasons.NO_FIT if has_no_fit else reasons.CONTINUOUS
        if is_exact and type(shared) is not type(contract):
            return reasons.OWN_BRIDGES
        needs = shared.needs()
        if contract.reads_curves:
            return reasons.READS_CURVES
        is_exact &= not needs.watches
        if needs.dates not in self._schedules:
            self._schedules[needs.dates] = frozenset(np.rint(np.array(needs.dates) / DATE_ROUNDING).tolist())
        return _Candidate(holding, self._schedules[needs.dates], is_exact, needs.watches)


def _connected(candidates: Sequence[_Candidate]) -> Iterable[list[_Candidate]]:
    """Split the candidates into sets that are linked by common assets.

    Trades with no asset in common gain nothing from each other's paths.
    """
    links = np.array(
        [
            (candidate.holding.asset_map.places[0], place)
            for candidate in candidates
            for place in candidate.holding.asset_map.places
        ]
    )
    graph = sparse.coo_array((np.ones(len(links)), links.T), shape=(links.max() + 1,) * 2)
    labels, components = csgraph.connected_components(graph, directed=False)[1], dict[int, list[_Candidate]]()
    for candidate in candidates:
        components.setdefault(labels[candidate.holding.asset_map.places[0]], []).append(candidate)
    return components.values()


def _formed(candidates: Sequence[_Candidate], may_split: bool = True) -> Iterator[list[_Candidate]]:
    """Pack the candidates into groups that save work.

    The trades of a group that saves none are packed once more, each only with trades on the very same assets.
    """
    formed, by_assets = [_Forming()], dict[frozenset[int], list[_Candidate]]()
    for candidate in sorted(
        candidates, key=lambda candidate: (sorted(candidate.holding.asset_map.places), max(candidate.dates))
    ):
        if not formed[-1].takes(candidate):
            formed.append(_Forming())
            formed[-1].takes(candidate)
    yield from (group.members for group in formed if group.saves)
    for candidate in (candidate for group in formed if may_split and not group.saves for candidate in group.members):
        by_assets.setdefault(frozenset(candidate.holding.asset_map.places), []).append(candidate)
    for alike in by_assets.values():
        yield from _formed(alike, may_split=False)


def group_of_one(holding: Holding) -> Grouped | None:
    """Return the holding as a group of one, if it can share paths and has enough dates or assets to gain by a walk."""
    model = holding.request.model
    assert isinstance(model, Model)
    candidate = _Looks().at(holding)
    numbers = 0 if isinstance(candidate, str) else candidate.numbers
    return Grouped((holding,), holding.asset_map, model, numbers) if numbers > FEW_NUMBERS else None


def groups_of(holdings: Iterable[Holding], markets: Sequence[Model]) -> tuple[list[Grouped], dict[int, str]]:
    """Return the groups, and for each holding's index the reason why it is alone if it is in no group."""
    small, large = dict[object, list[_Candidate]](), dict[object, list[_Candidate]]()
    looks, why_alone = _Looks(), dict[int, str]()
    for holding in holdings:
        if isinstance(candidate := looks.at(holding), str):
            why_alone[holding.index] = candidate
            continue
        method, asset_map = holding.request.method, holding.asset_map
        alike = asset_map.market, method.seed, method.confidence, method.max_seconds, candidate.kind_of_walk
        if candidate.numbers <= FEW_NUMBERS:
            small.setdefault((alike, frozenset(asset_map.places), candidate.dates), []).append(candidate)
        else:
            large.setdefault(alike, []).append(candidate)
        why_alone[holding.index] = reasons.FEW_SPOTS if candidate.numbers <= FEW_NUMBERS else reasons.NO_PARTNER
    formed = [members for alike in large.values() for linked in _connected(alike) for members in _formed(linked)]
    if sum(map(len, small.values())) >= _FEWEST_SMALL_TRADES:
        formed += [
            alike[first : first + _MOST_SMALL_TRADES]
            for alike in small.values()
            for first in range(0, len(alike), _MOST_SMALL_TRADES)
        ]
    groups = []
    for members in formed:
        places = tuple(sorted({place for member in members for place in member.holding.asset_map.places}))
        asset_map = replace(members[0].holding.asset_map, places=places)
        numbers = len(places) * len(frozenset().union(*(member.dates for member in members)))
        holdings = tuple(member.holding for member in members)
        groups.append(Grouped(holdings, asset_map, selected(markets[asset_map.market], places), numbers))
    return groups, why_alone
