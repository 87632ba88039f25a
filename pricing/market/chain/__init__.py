"""From the rows of an option chain to forwards and Black volatilities."""
