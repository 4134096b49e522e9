"""Finding a model's output layers and the norm that follows each layer: by tracing, or else by widths and names."""
