"""One file a model: its parameters, and a kernel that turns normals into paths."""

from typing import Annotated

from pricing.models.black_scholes import BlackScholes
from pricing.models.given_paths import GivenPaths
from pricing.models.heston import Heston
from pricing.models.local_vol import LocalVol
from pricing.models.merton import Merton
from pricing.models.multi_asset import MultiAsset
from pricing.models.regime_switching import RegimeSwitching
from pricing.schema import AnyCaseTag, ByType

_Simulated = BlackScholes | Merton | LocalVol | Heston | RegimeSwitching | MultiAsset
SimulatedModel = Annotated[_Simulated, ByType, AnyCaseTag]
AnyModel = Annotated[_Simulated | GivenPaths, ByType, AnyCaseTag]
