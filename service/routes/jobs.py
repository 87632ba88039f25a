"""Routes that make and follow jobs."""

import time
from typing import Annotated

from fastapi import APIRouter, HTTPException, Path, Query, Request, Response
from pydantic import BaseModel, Field

from pricing.request import PriceRequest
from service.jobs.schema import UNFINISHED, Job, JobPage, Status
from service.orders import Table
from service.routes.common import (
    ACCEPTED,
    IDEMPOTENCY_KEY,
    JOB_ID,
    JSON,
    TABLE,
    accepted,
    admission_of,
    caller_of,
    csv_of,
    dispatcher_of,
    find_job,
    gives,
    or_csv,
    request_of,
    result_of,
    submission_of,
    table_wanted,
    takes,
    with_result,
)

router = APIRouter(prefix="/v1/jobs", tags=["jobs"])

_LONGEST_POLL = 300.0
JobId = Annotated[str, Path(alias="id", description="From the 202 that made the job.")]


class _Poll(BaseModel, extra="forbid"):
    wait: float = Field(
        0.0, ge=0, allow_inf_nan=False, description="Seconds to wait for the job to end; 300 at most are waited."
    )
    table: Table | None = Field(None, description=TABLE["description"])


class _Listing(BaseModel, extra="forbid"):
    status: Status | None = Field(None, description="Only jobs in this state.")
    limit: int = Field(100, ge=1, le=1_000, description="Jobs a page.")
    after: str | None = Field(None, pattern=JOB_ID, description="The `next` of the page before.")


@router.post("", status_code=202, responses={202: ACCEPTED}, openapi_extra=takes(PriceRequest, IDEMPOTENCY_KEY))
async def create_job(request: Request) -> Response:
    """Queue the body of `/v1/price`."""
    job = await submission_of(request, "price")
    return await accepted(request, await dispatcher_of(request).check(job, caller_of(request)))


@router.get("", responses={200: gives(JobPage, "A page of this key's jobs.")})
async def list_jobs(request: Request, query: Annotated[_Listing, Query()]) -> Response:
    """List jobs, newest first."""
    dispatcher, owner = dispatcher_of(request), admission_of(request).owner
    jobs = await dispatcher.store_calls(dispatcher.store.page, owner, query.status, query.after, query.limit + 1)
    page = JobPage(jobs=jobs[: query.limit], next=jobs[-2].id if len(jobs) > query.limit else None)
    return Response(page.model_dump_json(), media_type=JSON)


@router.get("/{id}", responses={200: or_csv(gives(Job, "The job, as soon as it has ended or `wait` is over."))})
async def get_job(request: Request, job_id: JobId, query: Annotated[_Poll, Query()]) -> Response:
    """Read a job, or wait for it to end. With `Accept: text/csv`, a portfolio that has a result gives that as CSV."""
    dispatcher, deadline = dispatcher_of(request), time.monotonic() + min(query.wait, _LONGEST_POLL)
    while True:
        # Listening begins before the read, so that an end between the two is not missed.
        with dispatcher.watch(job_id) as change:
            job, size = await find_job(request, job_id)
            left, table = deadline - time.monotonic(), table_wanted(request, job.kind)
            if table and (result := await result_of(request, job, size)):
                return await csv_of(request, await request_of(request, job), table, result)
            if job.status not in UNFINISHED or left <= 0 or dispatcher.draining or await request.is_disconnected():
                return Response(await with_result(request, job, size), media_type=JSON)
            await change(left)


_REQUEST = {"description": "The body, byte for byte as it was sent.", "content": {JSON: {"schema": {"type": "object"}}}}


@router.get("/{id}/request", responses={200: _REQUEST})
async def get_job_request(request: Request, job_id: JobId) -> Response:
    """Read a job's request. Sent to the route of its `kind`, it gives the same digits again."""
    job, _ = await find_job(request, job_id)
    return Response(await request_of(request, job), media_type=JSON)


@router.post("/{id}/cancel", responses={200: gives(Job, "The job. One that had already ended is unchanged.")})
async def cancel_job(request: Request, job_id: JobId) -> Response:
    """Stop a job. It keeps its last partial estimate, and a portfolio keeps the trades that it had finished."""
    job, _ = await find_job(request, job_id)
    await dispatcher_of(request).cancel(job, caller_of(request))
    return Response(await with_result(request, *await find_job(request, job_id)), media_type=JSON)


@router.delete("/{id}", status_code=204, response_description="It is gone.")
async def delete_job(request: Request, job_id: JobId) -> Response:
    """Remove a job that has ended. One that has not gets a 409."""
    dispatcher = dispatcher_of(request)
    await find_job(request, job_id)
    if not await dispatcher.store_calls(dispatcher.store.delete, admission_of(request).owner, job_id):
        raise HTTPException(409, "The job has not ended. Cancel it first.")
    return Response(status_code=204)
