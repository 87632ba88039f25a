"""Array types. A kernel's annotations are also its compiled signature."""

from typing import Annotated, Any

from numpy.typing import NDArray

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
