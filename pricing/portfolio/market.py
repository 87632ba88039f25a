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


def places_of(names: Sequence[str], places: dict[str, int]) -> tuple[int, ...]:
    """Return the place of each named asset. The pointer of any fault is relative to the trade."""
    for at, name in enumerate(names):
        if name not in places:
            mend = nearest(name, places) or (" Check its spelling." if places else " Give the model's assets a `name`.")
            raise refuse(f"/assets/{at}", f"The model has no asset of this name.{mend}")
        if name in names[:at]:
            raise refuse(f"/assets/{at}", "Is listed twice. Drop one.")
    return tuple(places[name] for name in names)


def selected(model: Any, places: Sequence[int]) -> Any:
    """Return the model with only the assets at these places, in that order."""
    is_whole = not isinstance(model, MultiAsset) or list(places) == list(range(len(model.assets)))
    return model if is_whole else model.selected(places)


@dataclass(frozen=True, eq=False)
class AssetMap:
    """Where a model's assets lie in a market."""

    market: int
    """The market's number in the book. The top market is number 0."""
    places: tuple[int, ...]
    """The place in the market of each of the model's assets."""
    correlations: Matrix | None = None
    """The whole market's correlation matrix, if a scenario moves it."""

    @cached_property
    def _places_in_model(self) -> dict[int, int]:
        return {place: asset for asset, place in enumerate(self.places)}

    def within(self, other: "AssetMap") -> tuple[int, ...]:
        """Return the places of this map's assets among those of the `other` map, which must have them all."""
        return tuple(other._places_in_model[place] for place in self.places)

    def inputs_in_model(self, inputs: Sequence[Input]) -> Iterator[Input]:
        """Yield the top market's inputs that the model has too, renumbered for the model's assets."""
        for number in inputs if self.market == 0 else ():
            if not number.is_of_contract and (place := _renumbered(number.place, self._places_in_model)) is not None:
                yield number._replace(place=place)

    def in_market(self, text: str) -> str:
        """Return the text with each pointer into the model turned into a pointer into the market."""

        def replaced(match: re.Match[str]) -> str:
            parts = (int(part) if part.isdigit() else part for part in match[1].split("/"))
            place = _renumbered(tuple(parts), dict(enumerate(self.places)))
            return match[0] if place is None else "/".join(map(str, ("/model", *place)))

        return _NUMBERED.sub(replaced, text)

    def error_in_market(self, error: RequestError) -> RequestError:
        return RequestError(
            *(Fault(self.in_market(fault.pointer), self.in_market(fault.detail)) for fault in error.errors)
        )


def _renumbered(place: Place, numbers: dict[int, int]) -> Place | None:
    """Return the place with its assets renumbered by `numbers`, or None if it has an asset that `numbers` lacks."""
    first = 2 if place[:2] == ("rate_model", "correlation") else 1
    end = 2 if place[0] == "assets" else len(place) if place[first - 1] in MATRICES else first
    assets = [numbers.get(int(asset)) for asset in place[first:end]]
    if None in assets or (place[0] in MATRICES and len(numbers) < 2):
        return None
    return *place[:first], *sorted(asset for asset in assets if asset is not None), *place[end:]
