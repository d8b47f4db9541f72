"""Functions that run as ordinary Python: marking, calling and guarding them."""
