"""Results, checkpoints and the file format."""
