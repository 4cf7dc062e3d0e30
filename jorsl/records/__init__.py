"""A user's data: named signals, checks, lags and scaling."""
