"""Integration of a model through time, and to rest."""
