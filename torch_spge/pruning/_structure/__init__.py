"""Which layers are heads, and which norm belongs to a layer: by tracing the model, or else by widths and names."""
