"""Reading records, and saving and loading models."""
