"""Routes for whatever runs and watches the service. They need no key."""

from fastapi import APIRouter, HTTPException, Request, Response
from fastapi.responses import PlainTextResponse
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from service import telemetry
from service.dispatcher import STARTING
from service.jobs.database import StoreUnavailableError
from service.routes.common import dispatcher_of

router = APIRouter(tags=["operations"])


@router.head("/healthz", include_in_schema=False)
@router.get("/healthz")
async def health() -> dict[str, str]:
    """The process is alive."""
    return {"status": "ok"}


@router.head("/readyz/prices", include_in_schema=False)
@router.get("/readyz/prices")
async def readiness_for_prices(request: Request) -> dict[str, str]:
    """The workers are warm, whatever the state of the job store; else 503. With Dask, `dask` says how that is."""
    dispatcher = dispatcher_of(request)
    if dispatcher.draining or not dispatcher.warm:
        raise HTTPException(503, "Shutting down." if dispatcher.draining else STARTING)
    return {"status": "ready"} | ({"dask": dispatcher.cluster.problem or "ok"} if dispatcher.cluster else {})


@router.head("/readyz", include_in_schema=False)
@router.get("/readyz")
async def readiness(request: Request) -> dict[str, str]:
    """The workers are warm and a job could be written; else 503. With Dask, `dask` says how the cluster is."""
    dispatcher, state = dispatcher_of(request), await readiness_for_prices(request)
    await dispatcher.store_calls(dispatcher.store.database.check)
    return state


@router.get("/metrics", response_class=PlainTextResponse)
async def metrics(request: Request) -> Response:
    """Prometheus metrics. They are served while the job store is away too, and say so."""
    dispatcher = dispatcher_of(request)
    try:
        telemetry.QUEUE_DEPTH.set(await dispatcher.store_calls(dispatcher.store.depth))
        telemetry.STORE_UP.set(1)
    except StoreUnavailableError:
        telemetry.STORE_UP.set(0)
    return Response(generate_latest(), media_type=CONTENT_TYPE_LATEST)
