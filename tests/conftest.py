import gc
import os

import pytest
from hypothesis import settings

os.environ["OPENBLAS_NUM_THREADS"] = "1"
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def _kernels():
    from pricing.engine import compile_kernels

    compile_kernels()
    gc.freeze()  # or every collection walks numba's objects and the tests' own
