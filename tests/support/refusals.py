"""Large bodies that must be refused. As a program, it reads them under the kernel's caps on time and memory."""

import json
import random
import resource
import sys

import psutil

from pricing.errors import RequestError
from service.decoding import decode
from service.work import read
from tests.support.requests import BLACK_SCHOLES, CEV, option, request

CALL = request(option("european"))
PIECES = ["1", "0", ".", "e", "-", "+", "/", " ", ",", "Mar", "st", "T00:00", "%", "x", "é", "\\", "\n", "2027"]
BRACKETS = ["[", "]", "{", "}", ",", ":", '"a"', '"', "1", "[]", "{}", '{"a":', "\\", "-", "e", " "]


def _repeated(chance, pieces, size):
    """Long runs of short patterns, which is what makes a reader backtrack."""
    runs = ["".join(chance.choices(pieces, k=chance.randint(1, 3))) for _ in range(chance.randint(1, 3))]
    return "".join(run * (size // len(run) // len(runs)) for run in runs)


def _given_paths(values):
    return request(option("european"), {"type": "given_paths", "spot": 1, "rate": 0, "times": [1], "values": values})


def known(size):
    """By name, of about this many bytes."""
    grid = {"type": "grid", "times": [1], "spots": [1], "values": [[-1] * (size // 4)]}
    bodies = {
        "digits": request(option("european", strike="1" * size + "x")),
        "nearly a date": request(option("european", expiry="a" * size)),
        "greeks": CALL | {"greeks": [0] * (size // 3)},
        "decimal commas": _given_paths([["1,5"] * 100] * (size // 700)),
        "empty paths": _given_paths([{}] * (size // 4)),
        "a bad surface": request(option("european"), CEV | {"surface": grid}),
        "dividends": request(option("european"), BLACK_SCHOLES | {"dividends": [{"x": 1}] * (size // 10)}),
        "unknown fields": CALL | {f"{k:x}": 0 for k in range(size // 12)},
    }
    return {name: json.dumps(body).encode() for name, body in bodies.items()}


def fuzzed(size, count):
    chance = random.Random(0)
    for _ in range(count):
        text = _repeated(chance, PIECES, chance.choice([60, size])) + "?"
        yield json.dumps(request(option("european", strike=text, expiry=text))).encode()
        yield json.dumps(CALL | {"valuation_date": text}).encode()
        yield ("[" + _repeated(chance, BRACKETS, size)).encode()


def refusal_of(body):
    try:
        read("price", decode(body))
    except RequestError as error:
        return str(error)
    raise AssertionError("it was accepted")


def main(size, count, seconds, megabytes):
    bodies = known(size)
    spent, mapped = int(sum(psutil.Process().cpu_times()[:2])), psutil.Process().memory_info().vms
    resource.setrlimit(resource.RLIMIT_CPU, (spent + seconds,) * 2)
    resource.setrlimit(resource.RLIMIT_AS, (mapped + megabytes * 2**20,) * 2)
    print(max(len(refusal_of(body)) for group in (bodies.values(), fuzzed(size // 10, count)) for body in group))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
