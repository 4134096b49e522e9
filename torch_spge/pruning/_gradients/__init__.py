"""Gradients of a whole model's outputs, which `sensitivity` and `recover` both need."""
