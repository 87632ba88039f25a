"""Prices each line of standard input with whichever `pricing` is on the path, and prints the result with its time."""

import json
import re
import sys
import time

import pricing


def priced(body):
    """A request that is refused as too slow for its time gets the time that the refusal advises.

    The sweep's own `priced` cannot serve, since the tree on the path may be an older one that lacks it.
    """
    try:
        return pricing.price(body)
    except pricing.RequestError as error:
        if error.errors[0].pointer != "/method/max_seconds":
            raise
        seconds = int(re.search(r"Allow (\d+)", error.errors[0].detail)[1])
    return pricing.price(body | {"method": body["method"] | {"max_seconds": seconds}})


for line in sys.stdin:
    started = time.perf_counter()
    try:
        result = priced(json.loads(line))
    except pricing.RequestError as error:
        result = {"refused": str(error)}
    print(json.dumps(result | {"seconds": time.perf_counter() - started}), flush=True)
