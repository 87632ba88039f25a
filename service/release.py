"""Telling releases apart, since blocks from two of them must never be merged."""

import hashlib
from functools import cache
from importlib.metadata import version
from pathlib import Path

import pricing


@cache
def fingerprint() -> str:
    """Of everything that decides a block's digits, the CPU aside."""
    digest = hashlib.sha256(" ".join(map(version, ("numpy", "scipy", "numba", "holidays"))).encode())
    for source in sorted(Path(pricing.__file__).parent.rglob("*.py")):
        digest.update(source.read_bytes())
    return f"{pricing.__version__}+{digest.hexdigest()[:16]}"
