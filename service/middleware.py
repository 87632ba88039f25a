"""What every request passes: its id, its key, the limit on requests in flight, and the log."""

import hashlib
import hmac
import re
import secrets
import time

from starlette.datastructures import Headers
from starlette.exceptions import HTTPException
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from service import telemetry
from service.problems import respond
from service.settings import Settings

_SAFE_ID = re.compile(r"[\w.:-]{1,64}", re.ASCII)
_METHODS = {"GET", "HEAD", "POST", "DELETE"}


def _owner_of(key: bytes) -> str:
    return hashlib.sha256(b"mcpricer key " + key).hexdigest()


class RequestMiddleware:
    def __init__(self, app: ASGIApp, settings: Settings) -> None:
        self._app, self._most_in_flight, self._in_flight = app, settings.max_in_flight, 0
        self._owners = [_owner_of(key.encode()) for key in settings.keys]
        telemetry.IN_FLIGHT.set_function(lambda: self._in_flight)

    def _admit(self, scope: Scope, headers: Headers) -> None:
        owner = ""
        if self._owners:
            scheme, _, key = headers.get("authorization", "").partition(" ")
            owner = _owner_of(key.strip().encode("latin-1"))
            if not sum(hmac.compare_digest(owner, known) for known in self._owners) or scheme.lower() != "bearer":
                raise HTTPException(
                    401, "Send a valid API key as `Authorization: Bearer KEY`.", {"WWW-Authenticate": "Bearer"}
                )
        # Bodies are read whatever their content type, so a page on another site could otherwise post one.
        if scope["method"] != "GET" and headers.get("sec-fetch-site") == "cross-site":
            raise HTTPException(403, "Pages on other sites may not send work here.")
        if self._in_flight > self._most_in_flight:
            raise HTTPException(429, "Too many requests are in flight. Try again shortly.")
        scope["owner"] = owner

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        headers, started, status = Headers(scope=scope), time.perf_counter(), 0
        given = headers.get("x-request-id", "")
        telemetry.request_id.set(request_id := given if _SAFE_ID.fullmatch(given) else secrets.token_hex(8))

        async def send_marked(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status = message["status"]
                marks = (b"x-request-id", request_id.encode()), (b"x-content-type-options", b"nosniff")
                message["headers"] = [*message.get("headers", ()), *marks]
            await send(message)

        guarded = scope["path"].startswith("/v1/")
        self._in_flight += guarded
        try:
            if guarded:
                self._admit(scope, headers)
            await self._app(scope, receive, send_marked)
        except Exception as error:
            if status:
                raise
            await respond(error)(scope, receive, send_marked)
        finally:
            self._in_flight -= guarded
            # Only our own words become labels and log fields: a path or a method may hold anything.
            seconds, route = time.perf_counter() - started, getattr(scope.get("route"), "path", "other")
            method = scope["method"] if scope["method"] in _METHODS else "other"
            telemetry.REQUEST_SECONDS.labels(method, route, status).observe(seconds)
            if guarded:
                telemetry.log.info(
                    "Request", extra={"method": method, "route": route, "status": status, "seconds": round(seconds, 6)}
                )
