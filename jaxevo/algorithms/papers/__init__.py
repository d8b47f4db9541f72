"""The methods of the five papers. docs/papers has each one's reading and results."""
