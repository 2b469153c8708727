"""A model made ready to compute."""
