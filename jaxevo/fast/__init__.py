"""Every trick for XLA, each with its in-turn and its side-by-side form."""
