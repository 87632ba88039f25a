"""A program: the warm process that coordinators are forked from."""

import gc
import os
import signal
import socket
import sys
from contextlib import suppress
from multiprocessing.connection import Connection

from service.start_up import kept_for_good


def _fork_on_demand(requests: socket.socket) -> None:
    """One process for each connection that arrives, until the HTTP process is gone."""
    # Signals to the whole process group are for that one, which drains first. Children need no reaping.
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGCHLD):
        signal.signal(number, signal.SIG_IGN)
    with kept_for_good():
        from service import telemetry
        from service.executors import coordinator, worker
        from service.jobs import checkpoint
    telemetry.log_as_json()
    worker.warm_up()
    checkpoint.load(checkpoint.dump([]))  # its tables are made once, here
    gc.freeze()  # collections would copy every page of the template into each child
    with suppress(OSError):
        requests.send(b"!")
        while descriptors := socket.recv_fds(requests, 1, 1)[1]:
            if not os.fork():
                try:
                    requests.close()
                    coordinator.serve(Connection(descriptors[0]))
                finally:
                    os._exit(0)
            os.close(descriptors[0])


if __name__ == "__main__":
    _fork_on_demand(socket.socket(fileno=int(sys.argv[1])))
