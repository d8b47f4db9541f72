"""Checks, settings, and callables as pytrees. Nothing here is public."""
