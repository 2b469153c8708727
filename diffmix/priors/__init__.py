"""Priors as users state them, and as they bind to the numbers of a model."""
