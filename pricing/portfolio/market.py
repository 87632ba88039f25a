"""The part of a market that a trade is written on, and the way back from that part's numbers to the market's."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from pricing.arrays import Matrix
from pricing.contracts.script.syntax import nearest
from pricing.errors import Fault, RequestError, refuse
from pricing.models.base import Model
from pricing.models.inputs import MATRICES, Input, Place
from pricing.models.multi_asset import MultiAsset

_NUMBERED = re.compile(r"/model/(assets/\d+|(variance_)?correlation/\d+/\d+|rate_model/correlation/\d+)")


def names_of(model: Any) -> tuple[str | None, ...]:
    if isinstance(model, MultiAsset):
        return tuple(asset.name for asset in model.assets)
    return (model.name if isinstance(model, Model) else None,)  # type: ignore[attr-defined]


def places_of(wanted: Sequence[str], places: dict[str, int]) -> tuple[int, ...]:
    """Faults are relative to a trade."""
    for at, name in enumerate(wanted):
        if name not in places:
            mend = nearest(name, places) or (" Check its spelling." if places else " Give the model's assets a `name`.")
            raise refuse(f"/assets/{at}", f"The model has no asset of this name.{mend}")
        if name in wanted[:at]:
            raise refuse(f"/assets/{at}", "Is listed twice. Drop one.")
    return tuple(places[name] for name in wanted)


def selected(model: Any, places: Sequence[int]) -> Any:
    is_whole = not isinstance(model, MultiAsset) or list(places) == list(range(len(model.assets)))
    return model if is_whole else model.selected(places)


@dataclass(frozen=True, eq=False)
class AssetMap:
    """Where a model's assets lie in a market."""

    market: int
    """Its number in the book. The top one's is 0."""
    places: tuple[int, ...]
    correlations: Matrix | None = None
    """The market's, if a scenario moves them."""

    @cached_property
    def _own_places(self) -> dict[int, int]:
        return {place: own for own, place in enumerate(self.places)}

    def within(self, other: "AssetMap") -> tuple[int, ...]:
        """Its assets' places among those of a larger seat."""
        return tuple(other._own_places[place] for place in self.places)

    def own_inputs(self, inputs: Sequence[Input]) -> Iterator[Input]:
        """Those of the top market's that the model has too."""
        for number in inputs if self.market == 0 else ():
            if not number.is_of_contract and (place := _renumbered(number.place, self._own_places)) is not None:
                yield number._replace(place=place)

    def in_market(self, text: str) -> str:
        """With the model's pointers in it turned into the market's."""

        def replaced(found: re.Match[str]) -> str:
            parts = (int(part) if part.isdigit() else part for part in found[1].split("/"))
            place = _renumbered(tuple(parts), dict(enumerate(self.places)))
            return found[0] if place is None else "/".join(map(str, ("/model", *place)))

        return _NUMBERED.sub(replaced, text)

    def error_in_market(self, error: RequestError) -> RequestError:
        return RequestError(*(Fault(self.in_market(own.pointer), self.in_market(own.detail)) for own in error.errors))


def _renumbered(place: Place, numbers: dict[int, int]) -> Place | None:
    """None if it has an asset that is not among them."""
    first = 2 if place[:2] == ("rate_model", "correlation") else 1
    end = 2 if place[0] == "assets" else len(place) if place[first - 1] in MATRICES else first
    found = [numbers.get(int(asset)) for asset in place[first:end]]
    if None in found or (place[0] in MATRICES and len(numbers) < 2):
        return None
    return *place[:first], *sorted(own for own in found if own is not None), *place[end:]
