"""What the routes share: reading a body, answering with a job, and describing both in OpenAPI."""

import asyncio
import re
from collections.abc import Collection
from typing import Any

from pydantic import BaseModel
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect, Request
from starlette.responses import Response

from pricing.errors import refuse
from service import spreadsheet
from service.dispatcher import Caller, Dispatcher
from service.in_flight import Admission
from service.jobs.schema import Job
from service.jobs.store import Submission
from service.negotiation import prefers_csv
from service.orders import JobKind, Order, Table

JSON, CSV = "application/json", "text/csv"
JOB_ID = r"^[0-9a-f]{32}$"
_KEY = r"^[ -~]{1,255}$"
_BODY_SECONDS = 60.0
_NO_SUCH_JOB = "There is no such job. It may have been deleted or have expired."

IDEMPOTENCY_KEY = {
    "name": "Idempotency-Key",
    "in": "header",
    "description": "Makes a retry safe: the same key and body give the same job, and another body is refused.",
    "schema": {"type": "string", "pattern": _KEY},
}

TABLE: dict[str, Any] = {
    "name": "table",
    "in": "query",
    "description": "With `Accept: text/csv`: a portfolio's `trades`, which is the default, or its `risk`.",
    "schema": {"type": "string", "enum": list(spreadsheet.TABLES)},
}


def dispatcher_of(request: Request) -> Dispatcher:
    return request.app.state.dispatcher


def admission_of(request: Request) -> Admission:
    return request.scope["admission"]


def caller_of(request: Request) -> Caller:
    return Caller(admission_of(request).owner, request.is_disconnected)


def table_wanted(request: Request, kind: JobKind) -> Table | None:
    """None for JSON."""
    table, is_csv = request.query_params.get("table"), kind == "portfolio" and prefers_csv(request.headers)
    if table is not None and not is_csv:
        raise refuse("", "`table` chooses the CSV of a portfolio. Send `Accept: text/csv` with it, or drop it.")
    if table not in (None, *spreadsheet.TABLES):
        raise refuse("", f"`table` is one of: {', '.join(spreadsheet.TABLES)}.")
    return (table or "trades") if is_csv else None


async def csv_of(request: Request, body: bytes, table: Table, answer: str) -> Response:
    text = await dispatcher_of(request).at_once(Order("portfolio", body, as_csv=(table, answer)), caller_of(request))
    return Response(spreadsheet.encoded(text), headers={"Vary": "Accept"}, media_type=CSV)


async def body_of(request: Request, parameters: Collection[str] = ()) -> bytes:
    if request.scope["query_string"] and not (request.query_params and set(request.query_params) <= set(parameters)):
        known = f" but `{'`, `'.join(parameters)}`" if parameters else ""
        raise refuse("", f"This route takes no query parameters{known}. Put everything else in the body.")
    limit, body = dispatcher_of(request).settings.max_body_bytes, bytearray()
    too_large = HTTPException(413, f"The body may be at most {limit} bytes. Split the request.")
    if int(request.headers.get("content-length", 0)) > limit:
        raise too_large
    try:
        async with asyncio.timeout(_BODY_SECONDS):
            async for chunk in request.stream():
                body += chunk
                if len(body) > limit:
                    raise too_large
                admission_of(request).hold(len(body))
    except (TimeoutError, ClientDisconnect):
        raise HTTPException(408, f"The body did not arrive whole within {_BODY_SECONDS:g} seconds.") from None
    return bytes(body)


def _idempotency_key(request: Request) -> str | None:
    key = request.headers.get("idempotency-key")
    if key is not None and not re.fullmatch(_KEY, key):
        raise refuse("", "The Idempotency-Key header must be 1 to 255 printable ASCII characters.")
    return key


async def submission_of(request: Request, kind: JobKind) -> Submission:
    key = _idempotency_key(request)
    return Submission(
        admission_of(request).owner,
        kind,
        await body_of(request, ["table"] * (kind == "portfolio")),
        idempotency_key=key,
    )


async def find_job(request: Request, job_id: str) -> tuple[Job, int]:
    """With the size of its result."""
    dispatcher, owner = dispatcher_of(request), admission_of(request).owner
    found = await dispatcher.store_calls(dispatcher.store.get, owner, job_id) if re.fullmatch(JOB_ID, job_id) else None
    if found is None:
        raise HTTPException(404, _NO_SUCH_JOB)
    return found


async def result_of(request: Request, job: Job, size: int) -> str | None:
    dispatcher, result = dispatcher_of(request), None
    if size:
        admission_of(request).hold(size)
        if (result := await dispatcher.store_calls(dispatcher.store.result, job.id, size)) is None:
            raise HTTPException(404, _NO_SUCH_JOB)
    return result


async def with_result(request: Request, job: Job, size: int) -> str:
    return job.with_result(await result_of(request, job, size))


async def request_of(request: Request, job: Job) -> bytes:
    dispatcher = dispatcher_of(request)
    admission_of(request).hold(await dispatcher.store_calls(dispatcher.store.body_size, job.id))
    if not (body := await dispatcher.store_calls(dispatcher.store.body, job.id)):
        raise HTTPException(410, "An earlier release ended this job, and did not keep its request.")
    return body


async def accepted(request: Request, submission: Submission) -> Response:
    job, size = await find_job(request, await dispatcher_of(request).enqueue(submission))
    location = f"{request.scope['root_path']}/v1/jobs/{job.id}"
    return Response(await with_result(request, job, size), 202, {"Location": location}, JSON)


def content(schema: type[BaseModel]) -> dict[str, Any]:
    return {JSON: {"schema": {"$ref": f"#/components/schemas/{schema.__name__}"}}}


def takes(schema: type[BaseModel], *headers: dict[str, Any]) -> dict[str, Any]:
    """Bodies are parsed in a worker, not by FastAPI, so their schemas are named here."""
    return {"requestBody": {"required": True, "content": content(schema)}, "parameters": list(headers)}


def gives(schema: type[BaseModel], description: str) -> dict[str, Any]:
    return {"description": description, "content": content(schema)}


def or_csv(answer: dict[str, Any]) -> dict[str, Any]:
    return answer | {"content": answer["content"] | {CSV: {"schema": {"type": "string"}}}}


ACCEPTED = gives(Job, "The job is on disk, and will end. `Location` is where to follow it.") | {
    "headers": {"Location": {"description": "The job's URL.", "schema": {"type": "string"}}}
}
