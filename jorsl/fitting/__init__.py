"""Fitting the bank of simulators to stored rows, in NumPy. `fit.py` gives the order of the work."""
