"""The derivative of an optimum."""
