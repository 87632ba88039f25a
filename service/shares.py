"""A limit that API keys share, so that none can use it all up."""

from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass


@dataclass(frozen=True)
class Shares:
    """Half of the limit is kept for the keys in equal parts, and the other half is for whichever comes first."""

    limit: int
    keys: int

    def admits(self, held: Mapping[str, int], owner: str, amount: int) -> bool:
        keys = max(self.keys, 1)
        kept, wanted = max(self.limit // (2 * keys), 1), held.get(owner, 0) + amount
        others = sum(max(own - kept, 0) for other, own in held.items() if other != owner)
        return wanted <= kept or others + wanted - kept <= self.limit - kept * keys


class Places:
    """So many things at once, shared among the keys."""

    def __init__(self, limit: int, keys: int) -> None:
        self._shares, self._taken = Shares(limit, keys), Counter[str]()
        self.most = max(limit, keys)

    def has_one_for(self, owner: str) -> bool:
        return self._shares.admits(self._taken, owner, 1)

    @contextmanager
    def taken_by(self, owner: str) -> Iterator[None]:
        self._taken[owner] += 1
        try:
            yield
        finally:
            self._taken[owner] -= 1
