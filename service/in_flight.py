"""The limits on the requests, and on their bytes, that the service holds at once."""

from collections import Counter

from starlette.exceptions import HTTPException

from service import telemetry
from service.settings import Settings
from service.shares import Shares

# The limit on requests bounds these well enough, so a quick price is never refused for others' bytes.
_SMALL_BYTES = 32_768


class InFlight:
    def __init__(self, settings: Settings) -> None:
        self.requests, self.sizes = Counter[str](), Counter[str]()
        self.request_shares = Shares(settings.max_in_flight, len(settings.keys))
        self.size_shares = Shares(settings.most_bytes_in_flight, len(settings.keys))
        telemetry.IN_FLIGHT.set_function(self.requests.total)


class Admission:
    """One request's part of them."""

    def __init__(self, in_flight: InFlight, owner: str) -> None:
        if not in_flight.request_shares.admits(in_flight.requests, owner, 1):
            raise HTTPException(429, "Too many requests are in flight. Try again shortly.")
        self._all, self.owner, self._size = in_flight, owner, 0
        in_flight.requests[owner] += 1

    def hold(self, size: int) -> None:
        """Before taking this many bytes into memory. A key's only request always may, so any result can be read."""
        everything, more = self._all, size - self._size
        may_be_refused = more > 0 and size > _SMALL_BYTES and everything.sizes[self.owner] > self._size
        if may_be_refused and not everything.size_shares.admits(everything.sizes, self.owner, more):
            raise HTTPException(429, "Too many bytes are in flight. Try again shortly.")
        self.count(size)

    def count(self, size: int) -> None:
        """Bytes that are in memory already."""
        self._all.sizes[self.owner] += max(size - self._size, 0)
        self._size = max(size, self._size)

    def release(self) -> None:
        self._all.requests[self.owner] -= 1
        self._all.sizes[self.owner] -= self._size
