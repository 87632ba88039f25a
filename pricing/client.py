"""A client for a running service. Only this module of the package knows HTTP, and the core never imports it."""

import json
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from datetime import date
from typing import Any
from urllib.parse import quote

import httpx

from pricing.errors import Fault, RequestError

Body = Mapping[str, Any]
Answer = dict[str, Any]

# The service may be away for this long before it has taken a request, and for longer once it has a job, because a job
# outlives a restart.
_FIRST_SECONDS, _JOB_SECONDS, _RETRY_SECONDS = 10.0, 120.0, 0.5
_PASSING_STATUSES = (429, 502, 503, 504)
# This is longer than the service waits for a free worker, so that its own 503 comes first.
_REPLY_SECONDS = 120.0
_POLL_SECONDS, _CANCEL_SECONDS = 0.5, 5.0


class ServiceError(Exception):
    """The service gave no answer. `status` is its HTTP status, if any, and `job_id` names a job that lives on."""

    def __init__(self, detail: str, status: int | None = None, job_id: str | None = None) -> None:
        super().__init__(detail)
        self.status, self.job_id = status, job_id


def _as_json(value: Any) -> Any:
    """Dates and NumPy's arrays are written as the service reads them."""
    if isinstance(value, date):
        return value.isoformat()
    if hasattr(value, "tolist"):
        return value.tolist()
    raise TypeError(f"A {type(value).__name__} cannot be sent as JSON. Convert it to a number, a text or a list.")


def _error_of(problem: Answer) -> RequestError | ServiceError:
    if problem.get("status") == 422 and problem.get("errors"):
        return RequestError(*(Fault(fault["pointer"], fault["detail"]) for fault in problem["errors"]))
    return ServiceError(str(problem.get("detail")), problem.get("status"))


def _read(reply: httpx.Response) -> Answer:
    try:
        body = reply.json()
    except ValueError:
        body = None
    if not isinstance(body, dict):
        detail = f"The answer (HTTP {reply.status_code}) is not from mcpricer. Check the URL."
        raise ServiceError(detail, reply.status_code)
    if reply.is_error:
        raise _error_of(body)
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


class Client:
    """Sends requests to the service at `url`, and returns their answers, however long they take.

    A request that becomes a job is followed through outages and restarts, and is cancelled by Ctrl+C. `on_job` is given
    the job each time it is polled, with its `id`, `progress` and `partial` estimate. A bad request raises RequestError,
    as it does in process. Any other failure raises ServiceError.
    """

    def __init__(self, url: str, api_key: str | None = None, on_job: Callable[[Answer], object] | None = None) -> None:
        self._url, self._on_job = url, on_job or (lambda _job: None)
        self._headers = {"Authorization": f"Bearer {api_key}"} if api_key else {}

    def price(self, request: Body) -> Answer:
        return self.post("price", request)

    def price_portfolio(self, request: Body) -> Answer:
        return self.post("portfolio", request)

    def calibrate(self, request: Body) -> Answer:
        return self.post("calibrate", request)

    def replay(self, request: Body) -> Answer:
        return self.post("replay", request)

    def post(self, route: str, request: Body) -> Answer:
        """Send the request to `/v1/{route}`, such as `loss`."""
        content = json.dumps(dict(request) if isinstance(request, Mapping) else request, default=_as_json)
        try:
            # If a reply is lost, the work may be done twice. An Idempotency-Key would make every request a stored job.
            with self._connect() as service:
                reply = _patiently(lambda: service.post(f"/v1/{route}", content=content), _FIRST_SECONDS)
        except (httpx.HTTPError, httpx.InvalidURL) as error:
            advice = "Check the URL, as in http://127.0.0.1:8000."
            raise ServiceError(f"The service cannot be reached ({error}). {advice}") from None
        if reply.status_code != 202:
            return _read(reply)
        job = _read(reply)
        return self._result(job["id"], job)

    def follow(self, job_id: str) -> Answer:
        """Wait for a job to end, and return its result. The job may be one that another program began."""
        return self._result(job_id, None)

    def _result(self, job_id: str, job: Answer | None) -> Answer:
        address = f"/v1/jobs/{quote(job_id, safe='')}"
        try:
            job = self._ended(address, job)
        except (httpx.HTTPError, httpx.InvalidURL):
            detail = f"The service cannot be reached. The job lives on at {address}."
            raise ServiceError(detail, job_id=job_id) from None
        except ServiceError as error:
            error.job_id = None if error.status == 404 else job_id
            raise
        if job["status"] != "succeeded":
            raise _error_of(job["error"] or {"detail": "The job was cancelled."})
        return job["result"]

    def _connect(self) -> httpx.Client:
        # With a transport of its own, httpx ignores the environment's proxies, which seldom reach a local service.
        transport = httpx.HTTPTransport()
        return httpx.Client(base_url=self._url, headers=self._headers, timeout=_REPLY_SECONDS, transport=transport)

    def _ended(self, address: str, job: Answer | None) -> Answer:
        """Poll the job until it has ended. `job` is how it last stood, if that is known."""
        with self._connect() as service:
            try:
                while job is None or job["status"] in ("queued", "running"):
                    if job:
                        self._on_job(job)
                    reply = _patiently(lambda: service.get(address, params={"wait": _POLL_SECONDS}), _JOB_SECONDS)
                    job = _read(reply.raise_for_status() if reply.status_code in _PASSING_STATUSES else reply)
                return job
            except KeyboardInterrupt:
                with suppress(httpx.HTTPError):
                    service.post(f"{address}/cancel", timeout=_CANCEL_SECONDS)
                raise
