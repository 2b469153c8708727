"""Outcomes over many scenarios."""
