"""One-shot structured pruning: zeroing whole hidden units, channels or attention heads, for `shrink` to drop.

A unit's producers are the layers that output it, and its consumers are the layers that take it as an input.
"""
