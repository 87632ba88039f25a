"""One file a contract: its terms, what it needs from a path, and its payoff."""

from typing import Annotated

from pricing.contracts.asian import Asian
from pricing.contracts.autocallable import Autocallable
from pricing.contracts.barrier import Barrier
from pricing.contracts.binary import Binary
from pricing.contracts.compound import Compound
from pricing.contracts.early_exercise import American, Bermudan
from pricing.contracts.european import European
from pricing.contracts.lookback import Lookback
from pricing.contracts.script.contract import Script
from pricing.schema import AnyCaseTag, ByType

AnyContract = Annotated[
    European | Binary | Asian | Barrier | Lookback | Compound | Autocallable | Bermudan | American | Script,
    ByType,
    AnyCaseTag,
]
