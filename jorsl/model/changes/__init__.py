"""The changes that a model's detector has found: their log, and what the rows about each of them show."""
