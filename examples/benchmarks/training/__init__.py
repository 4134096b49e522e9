"""AdaSPGE's accuracy and cost, and what an export saves."""
