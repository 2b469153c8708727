"""Mixing rules, and the responses of preferences to prevalence."""
