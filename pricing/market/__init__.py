"""Market data: dates, curves, dividends and volatility surfaces."""
