"""A contract as a move of the market or of its own terms leaves it, and how far a script's parameters can move."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from pricing.contracts.base import Contract
from pricing.contracts.script.compiler import compiled
from pricing.contracts.script.contract import BoundScript
from pricing.contracts.script.kinks import has_passed_todays_spots
from pricing.contracts.script.names import names_that_decide
from pricing.contracts.script.source import Source
from pricing.errors import Notice, RequestError
from pricing.models.base import Model
from pricing.models.given_paths import GivenPaths
from pricing.models.inputs import Input, Place, moved, value_at
from pricing.models.shift import Shift

# Moves of a parameter that are tried in turn, as shares of its size. The first is beyond any bump.
_REACHES = (0.25, 0.05, 0.01, 3e-3, 1e-3, 3e-4, 1e-4)
# A parameter of 0 has no size of its own. It is most often a floor or a fee on a return, whose size is about this.
_SIZE_OF_ZERO = 0.1


def in_model(contract: Contract, model: Model | GivenPaths, elapsed: float = 0.0) -> Contract:
    """The contract, given what it reads of the model's curves."""
    return contract.with_carry(replace(model.carry, elapsed=elapsed)) if contract.reads_curves else contract


def has_term(contract: Contract, place: Place) -> bool:
    return value_at(contract.movable_terms(), place[1:]) is not None


def _with_term_moved(contract: Contract, place: Place, amount: float) -> Contract:
    if not has_term(contract, place):
        return contract
    term = moved(contract.movable_terms()[name := str(place[1])], place[2:], amount)
    return contract.with_fields(**{name: tuple(term.items()) if name == "parameters" else term})


def contract_under(contract: Contract, shift: Shift, model: Model) -> Contract:
    """The contract as this shift leaves it. The `model` has had the shift already."""
    if shift.moves_contract:
        return contract.with_each_part(lambda part: _with_term_moved(part, shift.place, shift.amount))
    return in_model(contract.rolled(shift.roll, model.spots) if shift.roll else contract, model, shift.elapsed)


def size_of_parameter(contract: Contract, place: Place) -> float:
    return abs(value_at(contract.movable_terms(), place[1:]) or _SIZE_OF_ZERO)


def can_make_jump(contract: Contract, place: Place) -> bool:
    """Whether a move of this parameter can carry a path across a condition or change a choice, as a level's can."""
    assert isinstance(contract, BoundScript)
    return contract.has_early_exercise() or place[2] in names_that_decide(tuple(event.do for event in contract.events))


def _keeps_its_course(source: Source, place: Place, amount: float) -> bool:
    """Whether the script has the same code once the parameter has moved, and no level has passed today's spots."""
    before = compiled(source)
    try:
        after = compiled(replace(source, parameters=tuple(moved(dict(source.parameters), place, amount).items())))
    except RequestError:
        return False
    is_same = all(np.array_equal(getattr(before, name), getattr(after, name)) for name in ("code", "spans", "times"))
    return is_same and not has_passed_todays_spots(before, after)


@lru_cache(maxsize=256)
def _room_to_move(source: Source, place: Place, size: float) -> tuple[float, float]:
    below, above = (
        next((size * reach for reach in _REACHES if _keeps_its_course(source, place, side * size * reach)), 0.0)
        for side in (-1, 1)
    )
    return below, above


def room_of_parameter(contract: Contract, place: Place) -> tuple[float, float]:
    """How far a parameter can fall and rise before the script takes another course on a date, whatever the path.

    A count, a flag or a level near a past close has little room, or none. So has a barrier beside today's spot.
    """
    assert isinstance(contract, BoundScript) and place[2:] in contract.free
    return _room_to_move(contract.source(len(contract.market.spots)), place[2:], size_of_parameter(contract, place))


def with_free_parameters(contract: Contract, inputs: Iterable[Input]) -> Contract:
    """The contract, set so that a bump of any of these inputs changes its program's constants, and not its code."""
    free = frozenset(number.place[2:] for number in inputs if number.is_parameter and has_term(contract, number.place))
    return contract.with_fields(free=free) if free else contract


def without_stuck(contract: Contract, inputs: Sequence[Input]) -> tuple[list[Input], list[Notice]]:
    """The inputs without any parameter that has no room to move, and a notice if there is one.

    The contract must have come from `with_free_parameters`.
    """
    stuck = [number for number in inputs if number.is_parameter and not min(room_of_parameter(contract, number.place))]
    cause = "The least move of these makes the script take another course, as with a count or a flag"
    message = f"{cause}, so they have no slope and are left out: {', '.join(number.pointer for number in stuck)}."
    return [number for number in inputs if number not in stuck], [Notice("sensitivity_undefined", message)] * bool(
        stuck
    )
