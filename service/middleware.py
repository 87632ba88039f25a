"""What every request passes: its id, its path, its key, the limits on what is in flight, and the log."""

import asyncio
import hashlib
import hmac
import re
import secrets
import time

from starlette.datastructures import Headers
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect
from starlette.responses import Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from service import telemetry
from service.in_flight import Admission, InFlight
from service.problems import respond
from service.settings import Settings

_SAFE_ID = re.compile(r"[\w.:-]{1,64}", re.ASCII)
METHODS = ("DELETE", "GET", "HEAD", "POST")
_CLIENT_CLOSED = 499
# A large answer goes out in pieces, so that it counts as in flight until a slow reader has taken it.
_PIECE_BYTES, _PIECE_SECONDS = 2**20, 60.0


def _owner_of(key: bytes) -> str:
    return hashlib.sha256(b"mcpricer key " + key).hexdigest()


async def _send_in_pieces(send: Send, message: Message) -> None:
    body = message["body"]
    for first in range(0, len(body), _PIECE_BYTES):
        more = first + _PIECE_BYTES < len(body) or message.get("more_body", False)
        async with asyncio.timeout(_PIECE_SECONDS):
            await send({**message, "body": body[first : first + _PIECE_BYTES], "more_body": more})
        await asyncio.sleep(0)


def _response_to(error: BaseException) -> Response:
    if isinstance(error, ClientDisconnect):
        return Response(status_code=_CLIENT_CLOSED)
    # uvicorn cancels what is left at the end of a shutdown.
    return respond(error if isinstance(error, Exception) else HTTPException(503, "Shutting down. Send it again."))


class RequestMiddleware:
    def __init__(self, app: ASGIApp, settings: Settings) -> None:
        self._app, self._prefix, self._in_flight = app, settings.path_prefix, InFlight(settings)
        self._owners = [_owner_of(key.encode()) for key in settings.keys]

    def _route_of(self, scope: Scope) -> str:
        """A proxy may pass the prefix on or strip it, and probes come without. The router is always given it."""
        path, prefix = scope["path"], self._prefix
        route = path.removeprefix(prefix) if f"{path}/".startswith(f"{prefix}/") else path
        scope["root_path"], scope["path"] = prefix, prefix + route
        return str(route)

    def _admit(self, scope: Scope, headers: Headers) -> Admission:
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
        return Admission(self._in_flight, owner)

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
            if admission and len(message.get("body", b"")) > _PIECE_BYTES:
                admission.count(len(message["body"]))
                return await _send_in_pieces(send, message)
            await send(message)

        guarded, admission = self._route_of(scope).startswith("/v1/"), None
        try:
            if guarded:
                scope["admission"] = admission = self._admit(scope, headers)
            await self._app(scope, receive, send_marked)
        except (Exception, asyncio.CancelledError) as error:
            if status:
                raise
            await _response_to(error)(scope, receive, send_marked)
        finally:
            if admission:
                admission.release()
            # Only our own words become labels and log fields: a path or a method may hold anything.
            seconds, route = time.perf_counter() - started, getattr(scope.get("route"), "path", "other")
            method = scope["method"] if scope["method"] in METHODS else "other"
            telemetry.REQUEST_SECONDS.labels(method, route, status).observe(seconds)
            if guarded:
                telemetry.log.info(
                    "Request", extra={"method": method, "route": route, "status": status, "seconds": round(seconds, 6)}
                )
