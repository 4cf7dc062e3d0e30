"""Plants in physical units: takes NumPy, JAX, pandas or lists, computes in float64, returns NumPy."""
