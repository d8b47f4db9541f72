"""Choosing who stays."""
