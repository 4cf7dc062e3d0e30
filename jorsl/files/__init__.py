"""Saving models and predictions."""
