"""Fits of many sizes, and the choice among them."""
