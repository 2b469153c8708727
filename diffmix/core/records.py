"""What saved results note about their origin: versions, formats and fingerprints."""

import hashlib
import importlib.metadata
import platform
import sys

import numpy as np

from .errors import DiffmixError


def versions() -> dict[str, str]:
    found = {
        name: importlib.metadata.version(name) for name in ("jax", "diffrax", "numpyro", "numpy")
    }
    return {
        "diffmix": sys.modules["diffmix"].__version__,
        "python": platform.python_version(),
        **found,
    }


def require_format(what: str, found: object, newest: int) -> None:
    if type(found) is not int or found < 1:
        raise DiffmixError(f"{what} has no valid format number; it should say format = {newest}.")
    if found > newest:
        raise DiffmixError(
            f"{what} has format {found}, and this diffmix reads up to {newest}. Upgrade diffmix."
        )


def fingerprint(description: object, tree: object) -> str:
    """A digest of some text and of every array in a tree."""
    import jax

    digest = hashlib.sha256(repr(description).encode())
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.Array | np.ndarray | np.generic):
            digest.update(repr(leaf.shape).encode() + np.ascontiguousarray(leaf).tobytes())
    return digest.hexdigest()
