"""Running batches through a model, to learn what each layer is given."""
