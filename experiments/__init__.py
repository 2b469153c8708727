"""Figures, studies and benchmarks, all through the public API."""
