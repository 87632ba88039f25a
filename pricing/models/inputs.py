"""The numbers that can have sensitivities, by their JSON Pointers, and a model or a term with one of them moved."""

import difflib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import chain, islice
from typing import Any, NamedTuple

from pricing.errors import refuse
from pricing.limits import MAX_SENSITIVITIES
from pricing.market.curves import DiscountFactors, ImpliedVolatilities, ZeroRates
from pricing.market.forwards import Forwards
from pricing.market.quotes import Quotes, Smile
from pricing.schema import Frozen

Place = tuple[str | int, ...]
"""The parts of a pointer after `/model`, or all the parts of a pointer into the contract."""
CONTRACT = "contract"
Terms = Mapping[str, Any]
"""A contract's terms, as `Contract.movable_terms` gives them."""
# These fields say where a number lies, and not what the market is.
_POSITIONS = {"times", "time", "strikes", "spots", "growth_rates", "fixings"}
MATRICES = ("correlation", "variance_correlation")
"""The correlation matrices of a basket. Each is symmetric, so only the entries above its diagonal are inputs."""
_SHARED = ("rate", "rate_model", *MATRICES, CONTRACT)
_MOST_SUGGESTED_FROM, _FIRST_FEW = 200, 3


class InChain(NamedTuple):
    row: int
    expiry: str
    """The option's expiry, as a date or else in years."""


class Input(NamedTuple):
    place: Place
    value: float
    in_chain: InChain | None = None

    @property
    def sent_at(self) -> Place:
        """The input's place in the request. A chain's quote has no volatility there, so it goes by its row's place."""
        return (*self.place[:-3], "options", self.in_chain.row) if self.in_chain else self.place

    @property
    def pointer(self) -> str:
        return _pointer(self.sent_at)

    @property
    def asset(self) -> int | None:
        """The place of the input's asset, or None if the input belongs to the whole market or to the contract."""
        return int(self.place[1]) if self.place[0] == "assets" else None if self.place[0] in _SHARED else 0

    @property
    def fields(self) -> tuple[str, ...]:
        """The field names that lead to the input within its asset, such as `surface` and `values`."""
        names = self.place[:2] if self.is_of_contract else self.place
        return tuple(part for part in names if isinstance(part, str) and part != "assets")

    @property
    def is_of_contract(self) -> bool:
        return self.place[0] == CONTRACT

    @property
    def is_parameter(self) -> bool:
        return self.place[:2] == (CONTRACT, "parameters")

    @property
    def is_of_surface(self) -> bool:
        return self.fields == ("surface", "values")


def _is_in_a_matrix(place: Place) -> bool:
    return bool(place) and place[0] in MATRICES


def _quotes(smile: Smile, surface: Place, is_wanted: Callable[[Place], bool]) -> Iterator[Input]:
    """The smile's wanted quotes, in the order of their columns. Holes are left out."""
    rows = smile.listing.rows.tolist() if smile.listing else []
    for column, volatility in sorted(zip(smile.columns.tolist(), smile.volatilities.tolist(), strict=True)):
        in_chain = InChain(rows[column], smile.listing.name) if smile.listing else None
        if is_wanted((quote := Input((*surface, "values", smile.row, column), volatility, in_chain)).sent_at):
            yield quote


def _numbers(node: Any, place: Place, is_wanted: Callable[[Place], bool]) -> Iterator[Input]:
    """The inputs under `node`, which lies at `place`. A part that is not wanted is passed over whole."""
    if not is_wanted(place):
        return
    if isinstance(node, Quotes):
        for smile in node.smiles:
            yield from _quotes(smile, place, is_wanted)
    elif isinstance(node, ZeroRates | DiscountFactors | ImpliedVolatilities | Forwards):
        name = "discount_factors" if isinstance(node, DiscountFactors) else "values"
        yield from _numbers((None,) * node.expired + getattr(node, name)[node.expired :], (*place, name), is_wanted)
    elif isinstance(node, Frozen):
        for name in (name for name in node.fields() if name in node.model_fields_set and name not in _POSITIONS):
            yield from _numbers(getattr(node, name), (*place, name), is_wanted)
    elif isinstance(node, Mapping):
        for name, value in node.items():
            yield from _numbers(value, (*place, name), is_wanted)
    elif isinstance(node, tuple):
        for index, entry in enumerate(node):
            is_twin_or_diagonal = _is_in_a_matrix(place) and len(place) == 2 and index <= int(place[1])
            if not is_twin_or_diagonal and (place[-2:] != ("switch_rates", index) or place[0] == CONTRACT):
                yield from _numbers(entry, (*place, index), is_wanted)
    elif isinstance(node, float):
        yield Input(place, node)


def _pointer(place: Place) -> str:
    return "/".join(map(str, ("" if place[:1] == (CONTRACT,) else "/model", *place)))


def _from_root(pointer: str) -> Iterator[str]:
    """Every prefix of the pointer, from the empty one to the pointer itself."""
    parts = pointer.split("/")
    return ("/".join(parts[:length]) for length in range(1, len(parts) + 1))


def _pointers_over(place: Place) -> Iterator[str]:
    """The pointers that select the number at `place`. A matrix's entry is also selected through its mirror image."""
    # The empty pointer is the whole market, and leaves the contract out.
    yield from islice(_from_root(_pointer(place)), place[:1] == (CONTRACT,), None)
    if _is_in_a_matrix(place) and place[2:]:
        yield from _from_root(_pointer((place[0], place[2], place[1])))


def _all_numbers(model: Frozen | None, terms: Iterable[Terms], is_wanted: Callable[[Place], bool]) -> Iterator[Input]:
    contract_numbers = (_numbers(contract_terms, (CONTRACT,), is_wanted) for contract_terms in terms)
    return chain(_numbers(model, (), is_wanted), *contract_numbers)


def _unknown_pointer_message(pointer: str, model: Frozen | None, terms: Iterable[Terms]) -> str:
    """The message for a pointer that selects no input, with the nearest valid pointer if there is one."""
    if not pointer.startswith("/"):
        fault = "A JSON Pointer starts with a slash."
    elif is_into_contract(pointer):
        fault = "A contract has slopes in its `parameters` and its `funding_spread`, which must be sent, if only as 0."
    elif "/surface/options/" in pointer:
        mend = "Ask for all its `options`, which gives the sums by expiry too."
        return f"A chain has slopes only in the rows that it uses. {mend}"
    elif not pointer.startswith("/model"):
        fault = "Only the numbers under /model and /contract have sensitivities."
    else:
        fault = "No market number was sent there. Times and strikes are none, and a default must be sent, if only as 0."

    def is_among_first(place: Place) -> bool:
        return all(isinstance(part, str) or part < _FIRST_FEW for part in place)

    firsts = _all_numbers(None if is_into_contract(pointer) else model, terms, is_among_first)
    known = {prefix for number in islice(firsts, _MOST_SUGGESTED_FROM) for prefix in _from_root(number.pointer)}
    completions = sorted(
        prefix for prefix in known if prefix.startswith(pointer.lower()) and pointer.lower().startswith("/model/")
    )
    if nearest := completions or difflib.get_close_matches(pointer.lower(), sorted(known), n=1):
        return f"{fault} Did you mean {nearest[0]}?"
    return fault if is_into_contract(pointer) else f'{fault} Use "/model" for all of them.'


def is_into_contract(pointer: str) -> bool:
    return pointer.split("/")[:2] == ["", CONTRACT]


def inputs_under(model: Frozen | None, pointers: Sequence[str], terms: Sequence[Terms] | None) -> tuple[Input, ...]:
    """The inputs of a model, as it was read, and of some contracts that the `pointers` select, each once.

    Without `terms`, pointers into the contract are skipped.
    """
    requested_pointers, prefixes = set(pointers), {prefix for pointer in pointers for prefix in _from_root(pointer)}

    def is_wanted(place: Place) -> bool:
        is_above = _pointer(place) in prefixes or (_is_in_a_matrix(place) and not place[2:])
        return is_above or not requested_pointers.isdisjoint(_pointers_over(place))

    matched_pointers, inputs = set[str](), dict[Place, Input]()
    for number in _all_numbers(model, terms or (), is_wanted) if pointers else ():
        matched_pointers |= (selecting := requested_pointers.intersection(_pointers_over(number.sent_at)))
        if selecting:
            inputs.setdefault(number.place, number)
        if len(inputs) > MAX_SENSITIVITIES:
            mend = "Narrow the pointers, such as to one asset, and ask for the rest in another request."
            raise refuse("/sensitivities", f"There may be {MAX_SENSITIVITIES:,} in one result. {mend}")
    for place in (place for place in inputs if place[:-1] in inputs):
        detail = f"`{place[2]}` is a number in one trade and a list in another, so it has no one slope. Rename one."
        raise refuse("/sensitivities", detail)
    for index, pointer in enumerate(pointers):
        if pointer not in matched_pointers and not (terms is None and is_into_contract(pointer)):
            raise refuse(f"/sensitivities/{index}", _unknown_pointer_message(pointer, model, terms or ()))
    return tuple(inputs.values())


def value_at(terms: Terms, place: Place) -> float | None:
    """The number at `place` in a contract's terms, or None if they have no number there."""
    numbers = _numbers(terms, (), lambda part: part == place[: len(part)])
    return next((number.value for number in numbers if number.place == place), None)


def moved(node: Any, place: Place, amount: float) -> Any:
    """A copy of a model, or of a part of one, with `amount` added to the number at `place`."""
    if not place:
        return node + amount
    if isinstance(node, ZeroRates | DiscountFactors | ImpliedVolatilities):
        return node.with_point_moved(str(place[0]), int(place[1]), amount)
    if isinstance(node, Quotes):
        return node.with_values(moved(node.values, place[1:], amount))
    if isinstance(node, dict):
        return node | {place[0]: moved(node[place[0]], place[1:], amount)}
    if isinstance(key := place[0], int):
        return (*node[:key], moved(node[key], place[1:], amount), *node[key + 1 :])
    return node.with_fields(**{key: moved(getattr(node, key), place[1:], amount)})
