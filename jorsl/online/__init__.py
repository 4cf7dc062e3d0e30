"""Predict, then learn: learners, and the loops that drive them."""
