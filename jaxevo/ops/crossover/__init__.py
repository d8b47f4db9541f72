"""Making children from couples."""
