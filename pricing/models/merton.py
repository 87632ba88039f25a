"""dS / S = (r - q - Σ λk) dt + σ(t) dW + Σ (J - 1) dN, with k = E J - 1 for each source (Merton, 1976)."""

from typing import Literal

from pricing.models.black_scholes import Lognormal, LognormalDiffusion
from pricing.models.jumps import JumpSource, JumpSources


class MertonAsset(Lognormal):
    """A `merton` model without a rate."""

    type: Literal["merton"]
    """The kind of model."""
    jumps: JumpSources
    """Independent sources of jumps. The drift makes up for them."""


class Merton(MertonAsset, LognormalDiffusion):
    """A lognormal asset with lognormal jumps."""

    @property
    def jump_sources(self) -> tuple[JumpSource, ...]:
        return tuple(source for source in self.jumps if source.variance_rate)
