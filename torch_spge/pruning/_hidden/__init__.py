"""Removing whole hidden units and heads in one shot."""
