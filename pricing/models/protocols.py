"""What a model of one asset may offer besides paths. Each opens a method or sharpens an estimator."""

from typing import Protocol, runtime_checkable

from pricing.arrays import Array, Matrix, Vector
from pricing.paths import Paths


@runtime_checkable
class HasCharacteristic(Protocol):
    """Gives European options a closed form."""

    def characteristic(self, u: Array, start: float, end: float, states: Vector | None = None) -> Array:
        """[state, u]: E exp(iuX), where X is the log of the spot over its forward."""


@runtime_checkable
class HasTransition(Protocol):
    """Finitely many states, and returns that are free of the spot's level: early exercise is solved by convolution."""

    def transition(self, u: Array, start: float, end: float) -> Array:
        """[from, to, u]: the characteristic function of the return, jointly with the state reached."""

    def start_probabilities(self) -> Vector: ...


@runtime_checkable
class HasState(Protocol):
    """The future depends on a variance or a regime as well as the spot. Values are tabulated over it."""

    def starting_state(self) -> float:
        """Today's state, or the likeliest one if today's is random."""

    def state_nodes(self, time: float, spare: int = 0) -> Vector:
        """States that span what can be reached by `time`; if the state is continuous, with `spare` more above."""

    def state_position(self, states: Vector, time: float) -> Vector:
        """Where states lie among `state_nodes`, as fractional indices."""


@runtime_checkable
class HasStateMoments(Protocol):
    """Means of the state that every scheme but Euler's keeps. They make control variates and hedges."""

    def known_moments(self, horizon: float) -> dict[str, float]: ...

    def moment_samples(self, paths: Paths) -> Matrix:
        """[moment, path]: the samples whose means are the `known_moments`."""

    def expected_state(self, states: Vector, length: float) -> Vector:
        """The mean of the state `length` years after each of these `states`."""


@runtime_checkable
class HasLocalVariance(Protocol):
    """A diffusion whose variance depends on time and the spot alone, which finite differences can solve."""

    def step_variance(self, start: float, end: float, logs: Vector) -> Vector:
        """The variance of the log-spot over a short step from each of `logs`."""
