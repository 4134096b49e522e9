"""Resizing a model to drop its dead units.

A unit is one output of a layer: a neuron or a channel. It is dead if its value is constant, or if no layer reads it.
"""
