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
from pricing.portfolio.market import Seat, selected
from pricing.request import Method
from pricing.valuation.fitting import unfitted

FEW_NUMBERS = 2
"""A payoff that so few exact spots decide is quickest on paths that have no others."""
SAME_DATE = 1e-10
"""In years. Each schedule rounds its own dates, so two may put one day a little apart."""
_FREE_FIELDS = {"abs_tolerance", "rel_tolerance", "confidence", "seed", "max_seconds"}
# Of a group: its trades, if they have few numbers or not; and its assets × dates. They bound memory and a block's time.
_MOST_SMALL_TRADES, _MOST_TRADES, _MOST_NUMBERS = 64, 256, 16_384
# An inexact model takes about this many steps on its levels, however few the dates.
_FEWEST_STEPS = 16
# A trade may add so many times its own numbers to a group's paths, which must in the end save this factor on them all.
_MOST_ADDED, _LEAST_SAVING = 4, 2
# Fewer trades of few numbers are soon priced alone, and with smaller errors.
_FEWEST_SMALL_TRADES = 8


@dataclass(frozen=True)
class Grouped:
    """Trades that are to set out as one group."""

    holdings: tuple[Holding, ...]
    seat: Seat
    model: Model
    """Of all their assets."""


@dataclass(frozen=True)
class _Candidate:
    holding: Holding
    dates: frozenset[float]
    """In units of `SAME_DATE`."""
    is_exact: bool

    @property
    def numbers(self) -> int:
        return len(self.holding.seat.places) * max(len(self.dates), 0 if self.is_exact else _FEWEST_STEPS)


@dataclass
class _Forming:
    members: list[_Candidate] = field(default_factory=list)
    places: set[int] = field(default_factory=set)
    dates: set[float] = field(default_factory=set)
    numbers: int = 0

    def takes(self, own: _Candidate) -> bool:
        places = self.places.union(own.holding.seat.places)
        numbers = len(places) * max(len(self.dates) + len(own.dates - self.dates), 0 if own.is_exact else _FEWEST_STEPS)
        is_full = len(self.members) == _MOST_TRADES or len(places) > MAX_ASSETS or numbers > _MOST_NUMBERS
        if self.members and (is_full or numbers > self.numbers + _MOST_ADDED * own.numbers):
            return False
        self.members.append(own)
        self.dates |= own.dates
        self.places, self.numbers = places, numbers
        return True

    @property
    def saves(self) -> bool:
        return sum(own.numbers for own in self.members) >= _LEAST_SAVING * self.numbers


@lru_cache(maxsize=64)
def _leaves_all_to_us(method: Method) -> bool:
    fields = Method.__pydantic_fields__.items()
    return all(getattr(method, name) == own.default for name, own in fields if name not in _FREE_FIELDS)


def _candidates(holdings: Iterable[Holding]) -> Iterator[_Candidate]:
    schedules, markets = dict[tuple[float, ...], frozenset[float]](), dict[int, tuple[bool, bool]]()
    for holding in holdings:
        request, contract, model = holding.request, holding.request.contract, holding.request.model
        if request.greeks or not isinstance(model, Model) or not _leaves_all_to_us(request.method):
            continue
        if contract.has_early_exercise() or contract.inner_contract():
            continue
        if id(model) not in markets:  # the top market has been fitted, as far as it can be
            is_exact = model.traits.is_exact
            markets[id(model)] = is_exact, holding.seat.market == 0 and bool(unfitted(model))
        is_exact, has_no_fit = markets[id(model)]
        needs = contract.with_fields().needs()  # on a copy, which takes its schedule away with it
        if not needs.continuous and not has_no_fit:
            if needs.dates not in schedules:
                schedules[needs.dates] = frozenset(np.rint(np.array(needs.dates) / SAME_DATE).tolist())
            yield _Candidate(holding, schedules[needs.dates], is_exact)


def _connected(candidates: Sequence[_Candidate]) -> Iterable[list[_Candidate]]:
    """By the assets that they have in common. Trades with none gain nothing from each other's paths."""
    links = np.array([(own.holding.seat.places[0], place) for own in candidates for place in own.holding.seat.places])
    graph = sparse.coo_array((np.ones(len(links)), links.T), shape=(links.max() + 1,) * 2)
    labels, found = csgraph.connected_components(graph, directed=False)[1], dict[int, list[_Candidate]]()
    for own in candidates:
        found.setdefault(labels[own.holding.seat.places[0]], []).append(own)
    return found.values()


def _formed(candidates: Sequence[_Candidate], may_split: bool = True) -> Iterator[list[_Candidate]]:
    formed, by_assets = [_Forming()], dict[frozenset[int], list[_Candidate]]()
    for own in sorted(candidates, key=lambda own: (sorted(own.holding.seat.places), max(own.dates))):
        if not formed[-1].takes(own):
            formed.append(_Forming())
            formed[-1].takes(own)
    yield from (own.members for own in formed if own.saves)
    for own in (own for group in formed if may_split and not group.saves for own in group.members):
        by_assets.setdefault(frozenset(own.holding.seat.places), []).append(own)
    for alike in by_assets.values():
        yield from _formed(alike, may_split=False)


def group_of_one(holding: Holding) -> Grouped | None:
    """If it could share paths at all, and has enough dates or assets to gain from a walk."""
    model = holding.request.model
    assert isinstance(model, Model)
    can_share = any(candidate.numbers > FEW_NUMBERS for candidate in _candidates([holding]))
    return Grouped((holding,), holding.seat, model) if can_share else None


def groups_of(holdings: Iterable[Holding], markets: Sequence[Model]) -> Iterator[Grouped]:
    small, large = dict[object, list[_Candidate]](), dict[object, list[_Candidate]]()
    for own in _candidates(holdings):
        method, seat = own.holding.request.method, own.holding.seat
        alike = seat.market, method.seed, method.confidence, method.max_seconds, own.is_exact
        if own.numbers <= FEW_NUMBERS:
            small.setdefault((alike, frozenset(seat.places), own.dates), []).append(own)
        else:
            large.setdefault(alike, []).append(own)
    found = [members for own in large.values() for linked in _connected(own) for members in _formed(linked)]
    if sum(map(len, small.values())) >= _FEWEST_SMALL_TRADES:
        found += [
            own[at : at + _MOST_SMALL_TRADES] for own in small.values() for at in range(0, len(own), _MOST_SMALL_TRADES)
        ]
    for members in found:
        places = tuple(sorted({place for own in members for place in own.holding.seat.places}))
        seat = replace(members[0].holding.seat, places=places)
        yield Grouped(tuple(own.holding for own in members), seat, selected(markets[seat.market], places))
