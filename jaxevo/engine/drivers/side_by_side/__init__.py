"""The layout for accelerators."""
