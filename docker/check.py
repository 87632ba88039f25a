"""Price through a running container, at once and as a job. It needs only the standard library."""

import json
import sys
import time
from urllib.request import ProxyHandler, build_opener

CALL = {
    "contract": {"type": "european", "option": "call", "strike": 100, "expiry": 1},
    "model": {"type": "black_scholes", "spot": 100, "rate": 0.05, "volatility": 0.2},
}
BLACK_SCHOLES_VALUE = 10.450584
# The first start compiles the kernels.
START_SECONDS = 600


def ask(path, body=None):
    with build_opener(ProxyHandler({})).open(sys.argv[1] + path, body and json.dumps(body).encode(), 100) as reply:
        return reply.read()


def wait_until_ready():
    deadline = time.monotonic() + START_SECONDS
    while time.monotonic() < deadline:
        try:
            return ask("/readyz")
        except OSError:
            time.sleep(1)
    sys.exit(f"The service was not ready within {START_SECONDS} seconds.")


def main():
    wait_until_ready()
    job = json.loads(ask("/v1/jobs", CALL))
    results = json.loads(ask("/v1/price", CALL)), json.loads(ask(f"/v1/jobs/{job['id']}?wait=60"))["result"]
    for result in results:
        if not abs(result["estimate"] - BLACK_SCHOLES_VALUE) < 4 * result["standard_error"] < 0.05:
            sys.exit(f"The price is wrong: {result}")
    for page in ("/", "/docs", "/openapi.json", "/assets/plotly.min.js"):
        ask(page)
    print(
        f"A call is {results[0]['estimate']:.4f} at once and {results[1]['estimate']:.4f} as a job, and the pages load."
    )


if __name__ == "__main__":
    main()
