"""Every failure as an RFC 9457 problem."""

from http import HTTPStatus

from starlette.exceptions import HTTPException
from starlette.responses import Response

from pricing.errors import Fault, RequestError
from pricing.result import ProblemDetails
from service.decoding import UnreadableError
from service.executors.local import WorkerLostError
from service.jobs.database import StoreUnavailableError
from service.jobs.store import KeyReusedError, QueueFullError, ResultTooLargeError
from service.telemetry import log

MEDIA_TYPE = "application/problem+json"


def problem(status: int, detail: str, errors: list[Fault] | None = None) -> ProblemDetails:
    return ProblemDetails(title=HTTPStatus(status).phrase, status=status, detail=detail, errors=errors)


def describe(error: Exception) -> ProblemDetails:
    match error:
        case UnreadableError():
            return problem(400, str(error), list(error.errors))
        case RequestError():
            return ProblemDetails.of(error)
        case HTTPException():
            return problem(error.status_code, error.detail)
        case KeyReusedError():
            return describe(RequestError(Fault("", "This Idempotency-Key was used for another body. Use a new key.")))
        case QueueFullError():
            return problem(429, "The job queue, or this key's share of it, is full. Try again when some have ended.")
        case ResultTooLargeError():
            return problem(413, f"The result is over the {error} bytes that a job may keep. Split the request.")
        case StoreUnavailableError():
            return problem(503, str(error) or "The job store cannot be reached or is full. Try again shortly.")
        case WorkerLostError():
            return problem(500, "This work kept killing its worker, most likely for lack of memory. Make it smaller.")
    log.error("Unexpected failure", exc_info=error)
    return problem(500, "Something went wrong in the service. Its log has the cause.")


def respond(error: Exception) -> Response:
    details = describe(error)
    headers = dict(error.headers or {}) if isinstance(error, HTTPException) else {}
    if details.status in (429, 503):
        headers["Retry-After"] = "2"
    return Response(details.model_dump_json(exclude_none=True), details.status, headers, MEDIA_TYPE)
