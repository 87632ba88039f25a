"""Books of trades: each priced for one unit, with a total and scenarios whose errors count covariance."""
