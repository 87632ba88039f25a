"""Array types, and arrays that suit vector instructions. A kernel's annotations are also its compiled signature."""

import ctypes
import math
from typing import Annotated, Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

Array = NDArray[Any]
Vector = Annotated[Array, "float64[::1]"]
Matrix = Annotated[Array, "float64[:, ::1]"]
Cube = Annotated[Array, "float64[:, :, ::1]"]
SingleMatrix = Annotated[Array, "float32[:, ::1]"]
SingleCube = Annotated[Array, "float32[:, :, ::1]"]
RealMatrix = Annotated[Array, "real[:, ::1]"]
RealCube = Annotated[Array, "real[:, :, ::1]"]
"""A kernel with real arrays is compiled twice: with all of them in float32, and with all of them in float64."""
Indices = Annotated[Array, "int64[::1]"]
IndexMatrix = Annotated[Array, "int64[:, ::1]"]
FlagMatrix = Annotated[Array, "boolean[:, ::1]"]
WordMatrix = Annotated[Array, "uint32[:, ::1]"]
WordCube = Annotated[Array, "uint32[:, :, ::1]"]

CACHE_LINE = 64
"""The size of a cache line, in bytes."""


def aligned_empty(shape: tuple[int, ...], dtype: DTypeLike = np.float64) -> Array:
    """Like `np.empty`, but the array starts on a cache line.

    Kernels lose a sixth of their speed on vectors that span two lines.
    """
    memory = np.empty(math.prod(shape) * np.dtype(dtype).itemsize + CACHE_LINE, np.uint8)
    return np.ndarray(shape, dtype, memory, -ctypes.addressof(ctypes.c_char.from_buffer(memory.data)) % CACHE_LINE)
