"""One file for each kind of data: its table, its mean and its noise.

A file here defines a subclass of `Observation` with a `kind`, and model files then know it.
"""
