"""The layout for CPUs."""
