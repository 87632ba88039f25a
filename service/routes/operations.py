"""Routes for whatever runs and watches the service. They need no key."""

import asyncio
from contextlib import suppress

from fastapi import APIRouter, HTTPException, Request, Response
from fastapi.responses import PlainTextResponse
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from service import telemetry
from service.jobs.database import StoreUnavailableError
from service.routes.common import dispatcher_of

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
    dispatcher = dispatcher_of(request)
    if dispatcher.draining or not dispatcher.warm:
        raise HTTPException(503, "Shutting down." if dispatcher.draining else "The workers are warming up.")
    await asyncio.to_thread(dispatcher.store.database.check)
    return {"status": "ready"} | ({"dask": dispatcher.cluster.problem or "ok"} if dispatcher.cluster else {})


@router.get("/metrics", response_class=PlainTextResponse)
def metrics(request: Request) -> Response:
    """Prometheus metrics."""
    with suppress(StoreUnavailableError):
        telemetry.QUEUE_DEPTH.set(dispatcher_of(request).store.depth())
    return Response(generate_latest(), media_type=CONTENT_TYPE_LATEST)
