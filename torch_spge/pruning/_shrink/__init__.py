"""Removing dead units from a model."""
