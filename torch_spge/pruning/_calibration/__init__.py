"""Running calibration batches through a model, to collect the Gram of each layer's inputs."""
