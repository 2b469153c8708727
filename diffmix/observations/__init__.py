"""Data, and what a run of the model expects of them. Each kind is one file in `kinds`."""
