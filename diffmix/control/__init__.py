"""Optimal interventions."""
