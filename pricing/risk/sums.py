"""Sensitivities as they are reported, with their sums over lists of numbers, such as the vega of one expiry."""

import re
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from pricing.arrays import Vector
from pricing.errors import Notice
from pricing.estimation.estimate import Estimate
from pricing.models.inputs import Input
from pricing.result import Sensitivity, SensitivitySum
from pricing.risk.accuracy import Measured

_LISTS = re.compile(r"(/contract/parameters/[^/]+|.*/(values|dividends|correlation))(?=/\d)")


def _lists_with(number: Input) -> Iterator[str]:
    """Yield the pointers of the lists that hold this input.

    A surface's point is in two: all values, and its expiry's.
    """
    if number.in_chain:
        options = number.pointer.rpartition("/")[0]
        yield from (options, f"{options}/expiry={number.in_chain.expiry}")
    elif match := _LISTS.match(pointer := number.pointer):
        yield match[0]
        if number.is_of_surface:
            yield pointer.rpartition("/")[0]


def lists_among(inputs: Sequence[Input]) -> dict[str, list[int]]:
    """For the pointer of each list, the places of its members among the inputs."""
    members = dict[str, list[int]]()
    for place, number in enumerate(inputs):
        for name in _lists_with(number):
            members.setdefault(name, []).append(place)
    return members


def doubts_of_sums(inputs: Sequence[Input], lists: Mapping[str, Sequence[int]], doubts: Vector) -> Vector:
    """The doubt in each list's sum, from the `doubts` that a fit leaves in each input.

    The doubts of one expiry's quotes only move vega among those quotes, so they count once.
    """

    def doubt(members: Sequence[int]) -> float:
        by_row = {inputs[at].place[:-1] if inputs[at].is_of_surface else at: doubts[at] for at in members}
        return float(np.linalg.norm(list(by_row.values())))

    return np.array([doubt(members) for members in lists.values()])


def _sensitivity(name: str, figure: Estimate, method: str) -> Sensitivity:
    value, error = float(figure.means[0]) + 0.0, float(figure.errors[0])
    how = "adjoint" if method == "adjoint" else "bump"
    return Sensitivity.model_validate(
        {"input": name, "estimate": value, "standard_error": error, "method": how, "addend": figure}
    )


def written(
    figures: Sequence[Measured], inputs: Sequence[Input], kinked: bool
) -> tuple[list[Sensitivity], list[Notice]]:
    """The sensitivities in the order of the inputs, then their sums, and a notice of any that do not exist.

    Among the `figures` may be the part of a sum that a reverse pass gave. See `accuracy.report` for `kinked`.
    """
    measured, pointers = {figure.part.name: figure for figure in figures}, [number.pointer for number in inputs]
    undefined = [name for name in pointers if measured[name].is_undefined or (kinked and measured[name].is_truncated())]
    addends = {name: figure.addend(name in undefined) for name, figure in measured.items()}
    listed = [_sensitivity(name, addends[name], measured[name].part.method) for name in pointers]
    for name, members in lists_among(inputs).items():
        bumped = [addends[pointers[at]] for at in members if measured[pointers[at]].part.method != "adjoint"]
        total = Estimate.stacked([*bumped, addends.get(name, Estimate.zeros(1))]).total()
        listed.append(_sensitivity(name, total, "bump" if bumped else "adjoint"))
    message = "The price has a kink or a jump at today's market, so it has no slope in: {}. Do not hedge by these."
    return listed, [Notice("sensitivity_undefined", message.format(", ".join(undefined)))] if undefined else []


def apart(
    listed: Sequence[Sensitivity], inputs: Sequence[Input], pointers: Sequence[str]
) -> tuple[list[Sensitivity], list[SensitivitySum] | None]:
    """The figures of the inputs themselves, and apart from them the sums of the lists at or under the `pointers`."""
    lists, prefixes = lists_among(inputs), tuple(f"{pointer}/" for pointer in set(pointers))
    sums = [
        SensitivitySum(input=figure.input, estimate=figure.estimate, standard_error=figure.standard_error)
        for figure in listed
        if figure.input in lists and f"{figure.input}/".startswith(prefixes)
    ]
    return [figure for figure in listed if figure.input not in lists], sums or None
