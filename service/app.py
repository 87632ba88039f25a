"""The FastAPI application."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import cache, partial

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException
from starlette.routing import Match

from pricing.errors import Fault, RequestError
from pricing.schema import pointer_to
from service.dispatcher import Dispatcher
from service.executors.coordinators import Coordinators
from service.executors.local import LocalPool
from service.middleware import METHODS, RequestMiddleware
from service.openapi import document
from service.problems import respond
from service.routes import jobs, operations, pages, work
from service.settings import Settings


def _allowed_methods(request: Request) -> str:
    """The router names only those of the first route with this path."""
    routes = request.app.router.routes
    takes = (m for m in METHODS if any(r.matches({**request.scope, "method": m})[0] == Match.FULL for r in routes))
    return ", ".join(takes)


async def _as_problem(request: Request, error: Exception) -> Response:
    if isinstance(error, HTTPException) and error.status_code == 405:
        allowed = _allowed_methods(request)
        error = HTTPException(405, f"This route takes: {allowed}.", {"Allow": allowed})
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


def create_app(settings: Settings, pool: LocalPool, coordinators: Coordinators) -> FastAPI:
    @asynccontextmanager
    async def lifespan(app: FastAPI) -> AsyncIterator[None]:
        app.state.dispatcher = Dispatcher(settings, pool, coordinators)
        yield
        await asyncio.to_thread(app.state.dispatcher.close)

    app = describe_routes()
    app.router.lifespan_context = lifespan
    app.add_middleware(RequestMiddleware, settings=settings)
    for kind in (HTTPException, RequestValidationError):
        app.add_exception_handler(kind, _as_problem)
    return app
