"""From what the user asked to the standardised problem that the solver sees."""
