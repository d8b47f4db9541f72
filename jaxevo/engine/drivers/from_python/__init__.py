"""Runs whose values come from Python: of a host objective, or of an `Optimizer`."""
