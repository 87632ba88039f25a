"""The market numbers of a model, by their JSON Pointers, and the model with one of them moved."""

import difflib
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import Any, NamedTuple

from pricing.errors import refuse
from pricing.limits import MAX_SENSITIVITIES
from pricing.market.curves import DiscountFactors, ImpliedVolatilities, ZeroRates
from pricing.market.quotes import Quotes
from pricing.schema import Frozen

Place = tuple[str | int, ...]
"""The parts of a pointer after `/model`."""
# These say where a number lies, and not what the market is.
_POSITIONS = {"times", "time", "strikes", "spots", "growth_rates", "fixings"}
_SHARED = ("rate", "correlation")
_MOST_SUGGESTED_FROM, _FIRST_FEW = 200, 3


class Input(NamedTuple):
    place: Place
    value: float

    @property
    def pointer(self) -> str:
        return _pointer(self.place)

    @property
    def asset(self) -> int | None:
        """None if it is the whole market's."""
        return int(self.place[1]) if self.place[0] == "assets" else None if self.place[0] in _SHARED else 0

    @property
    def fields(self) -> tuple[str, ...]:
        """Its names within its asset, such as `surface` and `values`."""
        return tuple(part for part in self.place if isinstance(part, str) and part != "assets")

    @property
    def is_of_surface(self) -> bool:
        return self.fields == ("surface", "values")


def _numbers(node: Any, place: Place, is_wanted: Callable[[Place], bool]) -> Iterator[Input]:
    """A part that is not wanted is passed over whole."""
    if not is_wanted(place):
        return
    if isinstance(node, Quotes):  # a hole is no quote
        for smile in node.smiles:
            row = tuple(value or None for value in node.values[smile.row])
            yield from _numbers(row, (*place, "values", smile.row), is_wanted)
    elif isinstance(node, ZeroRates | DiscountFactors | ImpliedVolatilities):
        name = "discount_factors" if isinstance(node, DiscountFactors) else "values"
        yield from _numbers((None,) * node.expired + getattr(node, name)[node.expired :], (*place, name), is_wanted)
    elif isinstance(node, Frozen):
        for name in (name for name in node.fields() if name in node.model_fields_set and name not in _POSITIONS):
            yield from _numbers(getattr(node, name), (*place, name), is_wanted)
    elif isinstance(node, tuple):
        for index, item in enumerate(node):
            is_twin_or_diagonal = place[:1] == ("correlation",) and len(place) == 2 and index <= int(place[1])
            if not is_twin_or_diagonal and place[-2:] != ("switch_rates", index):
                yield from _numbers(item, (*place, index), is_wanted)
    elif isinstance(node, float):
        yield Input(place, node)


def _pointer(place: Place) -> str:
    return "/".join(map(str, ("/model", *place)))


def _from_root(pointer: str) -> Iterator[str]:
    parts = pointer.split("/")
    return ("/".join(parts[:length]) for length in range(1, len(parts) + 1))


def _pointers_over(place: Place) -> Iterator[str]:
    yield from _from_root(_pointer(place))
    if place[:1] == ("correlation",) and place[2:]:
        yield from _from_root(_pointer((place[0], place[2], place[1])))


def _nothing_there(pointer: str, model: Frozen) -> str:
    if not pointer.startswith("/"):
        found = "A JSON Pointer starts with a slash."
    elif not pointer.startswith("/model"):
        found = "Only the numbers under /model have sensitivities."
    else:
        found = "No market number was sent there. Times and strikes are none, and a default must be sent, if only as 0."
    firsts = _numbers(model, (), lambda place: all(isinstance(part, str) or part < _FIRST_FEW for part in place))
    known = {own for number in islice(firsts, _MOST_SUGGESTED_FROM) for own in _from_root(number.pointer)}
    begun = sorted(own for own in known if own.startswith(pointer.lower()) and pointer.lower().startswith("/model/"))
    nearest = begun or difflib.get_close_matches(pointer.lower(), sorted(known), n=1)
    return f"{found} Did you mean {nearest[0]}?" if nearest else f'{found} Use "/model" for all of them.'


def inputs_under(model: Frozen, pointers: Sequence[str]) -> tuple[Input, ...]:
    """Of a model as it was read, each once."""
    wanted, on_the_way = set(pointers), {own for pointer in pointers for own in _from_root(pointer)}

    def is_wanted(place: Place) -> bool:
        is_above = _pointer(place) in on_the_way or (place[:1] == ("correlation",) and not place[2:])
        return is_above or not wanted.isdisjoint(_pointers_over(place))

    known, found = set[str](), list[Input]()
    for number in _numbers(model, (), is_wanted) if pointers else ():
        known |= (over := wanted.intersection(_pointers_over(number.place)))
        found += [number] * bool(over)
        if len(found) > MAX_SENSITIVITIES:
            mend = "Narrow the pointers, such as to one asset, and ask for the rest in another request."
            raise refuse("/sensitivities", f"There may be {MAX_SENSITIVITIES:,} in one result. {mend}")
    for index, pointer in enumerate(pointers):
        if pointer not in known:
            raise refuse(f"/sensitivities/{index}", _nothing_there(pointer, model))
    return tuple(found)


def moved(node: Any, place: Place, amount: float) -> Any:
    """A copy of a model, or of a part of one, with this added to the number at `place`."""
    if not place:
        return node + amount
    if isinstance(node, ZeroRates | DiscountFactors | ImpliedVolatilities):
        return node.with_point_moved(str(place[0]), int(place[1]), amount)
    if isinstance(key := place[0], int):
        return (*node[:key], moved(node[key], place[1:], amount), *node[key + 1 :])
    return node.with_fields(**{key: moved(getattr(node, key), place[1:], amount)})
