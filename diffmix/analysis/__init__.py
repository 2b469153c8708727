"""Thresholds, equilibria and sensitivities."""
