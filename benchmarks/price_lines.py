"""Prices each line of standard input with whichever `pricing` is on the path, and prints the result with its time."""

import json
import sys
import time

import pricing

for line in sys.stdin:
    started = time.perf_counter()
    result = pricing.price(json.loads(line))
    print(json.dumps(result | {"seconds": time.perf_counter() - started}), flush=True)
