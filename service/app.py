"""The FastAPI application."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import cache, partial

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException

from pricing.errors import Fault, RequestError
from pricing.schema import pointer_to
from service.dispatcher import Dispatcher
from service.executors.local import LocalPool
from service.middleware import RequestMiddleware
from service.openapi import document
from service.problems import respond
from service.routes import jobs, operations, pages, work
from service.settings import Settings


async def _as_problem(_request: Request, error: Exception) -> Response:
    if isinstance(error, RequestValidationError):  # only query parameters get this far
        faults = (Fault("", f"Query parameter '{pointer_to(e['loc'][-1])[1:]}': {e['msg']}.") for e in error.errors())
        error = RequestError(*faults)
    return respond(error)


def describe_routes() -> FastAPI:
    """The routes alone, which is all that the OpenAPI document needs."""
    app = FastAPI(docs_url=None, redoc_url=None, generate_unique_id_function=lambda route: route.name)
    for module in (work, jobs, operations, pages):
        app.include_router(module.router)
    app.openapi = cache(partial(document, app))  # type: ignore[method-assign]
    return app


def create_app(settings: Settings, pool: LocalPool) -> FastAPI:
    @asynccontextmanager
    async def lifespan(app: FastAPI) -> AsyncIterator[None]:
        app.state.dispatcher = Dispatcher(settings, pool)
        yield
        await asyncio.to_thread(app.state.dispatcher.close)

    app = describe_routes()
    app.router.lifespan_context = lifespan
    app.add_middleware(RequestMiddleware, settings=settings)
    for kind in (HTTPException, RequestValidationError):
        app.add_exception_handler(kind, _as_problem)
    return app
