"""The model as a pytree, and its equations."""
