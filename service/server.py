"""Running the service in this process."""

import ipaddress
import signal
import sys
from contextlib import closing, suppress
from types import FrameType

import uvicorn

from service.executors.coordinators import Coordinators
from service.executors.local import LocalPool
from service.settings import Settings
from service.start_up import kept_for_good
from service.telemetry import log, log_as_json


class _Server(uvicorn.Server):
    def handle_exit(self, sig: int, frame: FrameType | None) -> None:
        """Requests that are still computing become jobs, and long polls return, so that none holds up the exit."""
        if dispatcher := getattr(self.config.app.state, "dispatcher", None):  # type: ignore[union-attr]
            dispatcher.draining = True
        # uvicorn's own handler would raise the signal again afterwards, and so skip closing the pool.
        self.force_exit, self.should_exit = self.should_exit and sig == signal.SIGINT, True


def _is_loopback(host: str) -> bool:
    with suppress(ValueError):
        return ipaddress.ip_address(host).is_loopback
    return host == "localhost"


def warn_if_open(settings: Settings) -> None:
    if not settings.keys and not _is_loopback(settings.host):
        danger = "ANYONE who can reach this port can run work and read every job"
        log.warning("NO API KEYS, and not bound to loopback: %s. Set MCPRICER_API_KEYS.", danger)


def serve(settings: Settings) -> None:
    log_as_json()
    warn_if_open(settings)
    # The workers start first, so that they warm up while this process is still importing.
    with closing(LocalPool(settings.workers)) as pool, closing(Coordinators()) as coordinators:
        with kept_for_good():
            from service.app import create_app

            app = create_app(settings, pool, coordinators)
        sys.setswitchinterval(0.001)  # threads that pass blocks on must hand the interpreter back to the loop quickly
        options = {"log_config": None, "access_log": False, "timeout_graceful_shutdown": 10}
        options["timeout_keep_alive"] = settings.keep_alive_seconds
        _Server(uvicorn.Config(app, settings.host, settings.port, ws="none", lifespan="on", **options)).run()  # type: ignore[arg-type]
