"""What runs a plant free: a bank of small models, and the store of rows that it is fitted to."""
