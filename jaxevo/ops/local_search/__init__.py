"""Local searches, as state machines that take one evaluation a step."""
