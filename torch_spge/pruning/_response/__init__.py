"""How the outputs of a whole model respond to its layers. Sensitivity and recovery both take gradients of them."""
