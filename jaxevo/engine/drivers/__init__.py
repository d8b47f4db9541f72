"""The loops that take runs to their end."""
