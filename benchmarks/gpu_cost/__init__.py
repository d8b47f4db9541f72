"""What one step of a search costs on an H100, read from XLA's GPU compiler. Needs no GPU.

The counts are the compiler's. The model is an assumption, for comparing programs; it is no timing.
docs/benchmarks.md defines both.
"""
