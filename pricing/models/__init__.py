"""One file a model: its parameters, and a kernel that turns normals into paths."""

from typing import Annotated, TypeVar

import numpy as np
from pydantic import AfterValidator

from pricing.errors import overflow_refused
from pricing.models.base import Model
from pricing.models.black_scholes import BlackScholes
from pricing.models.given_paths import GivenPaths
from pricing.models.heston import Heston
from pricing.models.local_vol import LocalVol
from pricing.models.merton import Merton
from pricing.models.multi_asset import MultiAsset
from pricing.models.regime_switching import RegimeSwitching
from pricing.models.stochastic_local_vol import StochasticLocalVol
from pricing.schema import AnyCaseTag, ByType

Sent = TypeVar("Sent")


def completed(model: Sent) -> Sent:
    """Apply `Model.completed` to any model that has it. The pointers of its errors are relative to the model."""
    with overflow_refused(""), np.errstate(all="ignore"):
        return model.completed() if isinstance(model, Model) else model


_Simulated = BlackScholes | Merton | LocalVol | Heston | StochasticLocalVol | RegimeSwitching | MultiAsset
SimulatedModel = Annotated[_Simulated, ByType, AnyCaseTag, AfterValidator(completed)]
AnyModel = Annotated[_Simulated | GivenPaths, ByType, AnyCaseTag, AfterValidator(completed)]
