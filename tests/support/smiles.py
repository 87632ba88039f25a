"""Made-up quotes: Gatheral and Jacquier's (2014) SSVI, which has no arbitrage while eta × (1 + |rho|) is at most 2."""

import numpy as np


def ssvi(times, moneyness, level=0.2, rho=-0.7, eta=1.1):
    """Black volatilities [time, strike], at ln(strike / forward)."""
    times = np.array(times)[:, None]
    variance = level**2 * times
    scaled = eta / np.sqrt(variance * (1 + variance)) * moneyness
    return np.sqrt(variance / 2 * (1 + rho * scaled + np.sqrt((scaled + rho) ** 2 + 1 - rho**2)) / times)


def index_quotes(times=(0.1, 0.5, 1, 2), strikes=(55, 70, 80, 90, 95, 100, 105, 110, 120, 140), carry=0.03):
    """For a spot of 100."""
    values = ssvi(times, np.log(np.array(strikes) / 100) - carry * np.array(times)[:, None])
    return {"times": list(times), "strikes": list(strikes), "values": values.round(5).tolist()}


def on_quotes(quotes=None, **market):
    surface = {"type": "implied"} | (quotes or index_quotes())
    return {"type": "local_vol", "spot": 100, "rate": 0.03, "surface": surface} | market
