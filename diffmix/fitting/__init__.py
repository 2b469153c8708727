"""Bayesian inference, and the checks on it."""
