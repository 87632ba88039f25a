"""Routes for whatever runs and watches the service. They need no key."""

import asyncio
from contextlib import suppress

from fastapi import APIRouter, HTTPException, Request, Response
from fastapi.responses import PlainTextResponse
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from service import telemetry
from service.jobs.database import StoreUnavailableError
from service.routes.common import desk_of

router = APIRouter(tags=["operations"])


@router.head("/healthz", include_in_schema=False)
@router.get("/healthz")
async def health() -> dict[str, str]:
    """The process is alive."""
    return {"status": "ok"}


@router.head("/readyz", include_in_schema=False)
@router.get("/readyz")
async def readiness(request: Request) -> dict[str, str]:
    """The workers are warm and a job could be written; else 503. With Dask, `dask` says how the cluster is."""
    desk = desk_of(request)
    if desk.draining or not desk.warm:
        raise HTTPException(503, "Shutting down." if desk.draining else "The workers are warming up.")
    await asyncio.to_thread(desk.store.database.check)
    return {"status": "ready"} | ({"dask": desk.cluster.problem or "ok"} if desk.cluster else {})


@router.get("/metrics", response_class=PlainTextResponse)
def metrics(request: Request) -> Response:
    """Prometheus metrics."""
    with suppress(StoreUnavailableError):
        telemetry.QUEUE_DEPTH.set(desk_of(request).store.depth())
    return Response(generate_latest(), media_type=CONTENT_TYPE_LATEST)
