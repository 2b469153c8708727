"""The diffmix command."""
