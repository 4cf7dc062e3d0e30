"""The model of a plant in physical units: learning it online, and running it."""
