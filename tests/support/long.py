"""Tables of cases, of which `make test` runs some and `make test-long` the rest."""

import pytest


def one_in(step, cases):
    """A case that is a tuple has several arguments."""
    rows = (own if isinstance(own, tuple) else (own,) for own in cases)
    return [pytest.param(*row, marks=[pytest.mark.long] * bool(place % step)) for place, row in enumerate(rows)]
