"""The two ways in which the command line gets an answer: here, or from a running service."""

import json
from collections.abc import Callable
from typing import Any

import httpx

OnProgress = Callable[[float], None]


class RefusedError(Exception):
    """No answer was given. `problem` is the RFC 9457 body."""

    def __init__(self, problem: dict[str, Any]) -> None:
        self.problem = problem


def _kind_of(body: Any) -> Any:
    names = body if isinstance(body, dict) else ()
    return "portfolio" if "trades" in names else "loss" if "severity" in names else "price"


def in_process(body: Any, on_progress: OnProgress) -> dict[str, Any]:
    from pricing.estimation.run import Run
    from pricing.jit import one_blas_thread  # the core is slow to import, and a remote price needs none of it
    from service.work import answer

    with one_blas_thread():
        return json.loads(answer(_kind_of(body), body, Run(pulse=lambda run: on_progress(run.progress.fraction))))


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


def through_service(body: Any, url: str, key: str | None, on_progress: OnProgress) -> dict[str, Any]:
    headers = {"Authorization": f"Bearer {key}"} if key else {}
    # Retries ride out a restart of the service, which the job survives.
    with httpx.Client(base_url=url, headers=headers, timeout=120, transport=httpx.HTTPTransport(retries=4)) as service:
        reply = service.post(f"/v1/{_kind_of(body)}", content=json.dumps(body))
        job = _read(reply)
        if reply.status_code != 202:
            return job
        address = f"/v1/jobs/{job['id']}"
        try:
            while job["status"] in ("queued", "running"):
                on_progress(job["progress"])
                job = _read(service.get(address, params={"wait": 0.5}))
        except KeyboardInterrupt:
            service.post(f"{address}/cancel")
            raise
        except httpx.HTTPError as error:
            raise RefusedError({"detail": f"The service went away ({error}). The job lives on at {address}."}) from None
    if job["status"] != "succeeded":
        raise RefusedError(job["error"] or {"detail": "The job was cancelled."})
    return job["result"]
