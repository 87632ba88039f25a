"""The leverage: a local volatility that keeps European prices once the variance or the rate is random."""
