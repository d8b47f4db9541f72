"""The stages of `Portfolio`, and the searches that they run. `order` is the place to start."""
