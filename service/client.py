"""The two ways in which the command line gets an answer: here, or from a running service."""

import json
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import httpx

OnProgress = Callable[[float], None]

# How long the service may be away: before it has taken the request, and once it has a job, which outlives a restart.
_FIRST_SECONDS, _JOB_SECONDS, _RETRY_SECONDS = 10.0, 120.0, 0.5
_PASSING_STATUSES = (429, 502, 503, 504)
_TELLING_FIELDS = {"trades": "portfolio", "severity": "loss", "contract": "price", "quotes": "calibrate"}


class RefusedError(Exception):
    """No answer was given. `problem` is the RFC 9457 body."""

    def __init__(self, problem: dict[str, Any]) -> None:
        self.problem = problem


def kind_of(body: Any) -> str:
    names = body if isinstance(body, dict) else ()
    return next((kind for name, kind in _TELLING_FIELDS.items() if name in names), "price")


def in_process(kind: Any, body: Any, on_progress: OnProgress) -> dict[str, Any]:
    from pricing.estimation.run import Run
    from pricing.jit import compile_kernels, one_blas_thread  # slow to import, and a remote price needs none of it
    from service.work import compute, read

    work = read(kind, body)
    if kind != "replay":
        compile_kernels()  # before the run's clock starts
    with one_blas_thread():
        return json.loads(compute(work, Run(pulse=lambda run: on_progress(run.progress.fraction))))


def _read(reply: httpx.Response) -> dict[str, Any]:
    try:
        body = reply.json()
    except ValueError:
        body = None
    if not isinstance(body, dict):
        raise RefusedError({"detail": f"The answer (HTTP {reply.status_code}) is not from mcpricer. Check the URL."})
    if reply.is_error:
        raise RefusedError(body)
    return body


def _patiently(ask: Callable[[], httpx.Response], seconds: float) -> httpx.Response:
    """Ask again while the service, its proxy or its database is away, for so long from the first failure."""
    deadline = None
    while True:
        try:
            if (reply := ask()).status_code not in _PASSING_STATUSES or (deadline and time.monotonic() > deadline):
                return reply
        except (httpx.NetworkError, httpx.TimeoutException, httpx.RemoteProtocolError):
            if deadline and time.monotonic() > deadline:
                raise
        deadline = deadline or time.monotonic() + seconds
        time.sleep(_RETRY_SECONDS)


def _followed(service: httpx.Client, job: dict[str, Any], on_progress: OnProgress) -> dict[str, Any]:
    address = f"/v1/jobs/{job['id']}"
    try:
        while job["status"] in ("queued", "running"):
            on_progress(job["progress"])
            reply = _patiently(lambda: service.get(address, params={"wait": 0.5}), _JOB_SECONDS)
            job = _read(reply.raise_for_status() if reply.status_code in _PASSING_STATUSES else reply)
    except KeyboardInterrupt:
        with suppress(httpx.HTTPError):
            service.post(f"{address}/cancel", timeout=5)
        raise
    except httpx.HTTPError:
        detail = f"The service has been away for {_JOB_SECONDS:g} seconds. The job lives on at {address}."
        raise RefusedError({"detail": detail}) from None
    return job


def through_service(
    kind: str, body: Any, url: str, key: str | None, on_progress: OnProgress, on_job: Callable[[str], None]
) -> dict[str, Any]:
    """`on_job` is given the id, if the request becomes a job."""
    headers = {"Authorization": f"Bearer {key}"} if key else {}
    with httpx.Client(base_url=url, headers=headers, timeout=120, transport=httpx.HTTPTransport()) as service:
        reply = _patiently(lambda: service.post(f"/v1/{kind}", content=json.dumps(body)), _FIRST_SECONDS)
        if reply.status_code != 202:
            return _read(reply)
        on_job((job := _read(reply))["id"])
        job = _followed(service, job, on_progress)
    if job["status"] != "succeeded":
        raise RefusedError(job["error"] or {"detail": "The job was cancelled."})
    return job["result"]
