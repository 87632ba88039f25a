"""A limit that API keys share, so that none can use it all up."""

from collections.abc import Mapping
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
