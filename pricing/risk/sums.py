"""Sums of sensitivities over a list of numbers, such as the vega of one expiry."""

import math
import re
from collections.abc import Iterator, Sequence

import numpy as np

from pricing.estimation.interval import noise_of
from pricing.result import Sensitivity, SensitivitySum

_LISTS = re.compile(r".*/(values|discount_factors|dividends|correlation)(?=/\d)")


def _lists_with(pointer: str) -> Iterator[str]:
    """A point of a surface is in two: all the values, and those of its expiry."""
    if found := _LISTS.match(pointer):
        yield found[0]
        if found[0].endswith("/surface/values"):
            yield pointer.rpartition("/")[0]


def sums_of(sensitivities: Sequence[Sensitivity], pointers: Sequence[str]) -> list[SensitivitySum] | None:
    """Of the lists that lie at or under the `pointers`."""
    members, asked = dict[str, list[Sensitivity]](), tuple(f"{pointer}/" for pointer in set(pointers))
    for sensitivity in sensitivities:
        for name in _lists_with(sensitivity.input):
            members.setdefault(name, []).append(sensitivity)
    sums = []
    for name, parts in members.items():
        if f"{name}/".startswith(asked):
            errors = np.array([part.error_parts for part in parts])
            error = math.hypot(math.hypot(*errors[:, 0]), noise_of(errors[:, 1:].sum(axis=0)))
            sums.append(SensitivitySum(input=name, estimate=sum(part.estimate for part in parts), standard_error=error))
    return sums or None
