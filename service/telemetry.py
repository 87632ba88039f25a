"""Metrics and JSON logs."""

import logging
from contextvars import ContextVar

from prometheus_client import Counter, Gauge, Histogram
from pythonjsonlogger.core import RESERVED_ATTRS
from pythonjsonlogger.json import JsonFormatter

log = logging.getLogger("mcpricer")
request_id: ContextVar[str | None] = ContextVar("request_id", default=None)

_BUCKETS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 60)
REQUEST_SECONDS = Histogram(
    "mcpricer_request_seconds", "Time to answer", ["method", "route", "status"], buckets=_BUCKETS
)
IN_FLIGHT = Gauge("mcpricer_requests_in_flight", "Requests to /v1 being answered")
QUEUE_DEPTH = Gauge("mcpricer_queue_depth", "Jobs in the store that have not ended")
STORE_UP = Gauge("mcpricer_store_up", "Whether the job store could be read for these metrics")
JOBS_ENDED = Counter("mcpricer_jobs_ended", "Jobs that this replica ran to their end", ["status"])
PATHS = Counter("mcpricer_paths", "Paths simulated")
BLOCKS = Counter("mcpricer_blocks", "Blocks computed", ["executor"])
WORKERS_READY = Gauge("mcpricer_workers_ready", "Local pricing processes that are warm")
WORKER_RESTARTS = Counter("mcpricer_worker_restarts", "Local pricing processes that died and were replaced")


def _add_request_id(record: logging.LogRecord) -> bool:
    if (current := request_id.get()) is not None:
        record.request_id = current
    return True


def log_as_json() -> None:
    handler = logging.StreamHandler()
    names = {"levelname": "level", "name": "logger"}
    handler.setFormatter(
        JsonFormatter(
            "{levelname}{name}{message}",
            style="{",
            rename_fields=names,
            timestamp=True,
            reserved_attrs=[*RESERVED_ATTRS, "color_message"],
        )
    )
    handler.addFilter(_add_request_id)
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.captureWarnings(True)
    for name in ("mcpricer", "uvicorn.error"):
        logging.getLogger(name).setLevel(logging.INFO)
