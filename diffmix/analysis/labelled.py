"""An array that knows the names along its axes."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np
from jax import Array

from ..core.arrays import is_concrete
from ..core.labels import Labels
from ..core.parameters import PAIR

if TYPE_CHECKING:
    import xarray


class GroupArray(eqx.Module):
    """`values` on (group,) or (group, partner). Index it by position or by group name."""

    values: Array
    labels: Labels = eqx.field(static=True)

    @property
    def groups(self) -> tuple[str, ...]:
        return self.labels.groups

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape

    def __getitem__(self, index: Any) -> Array:
        values = self.values
        parts = index if isinstance(index, tuple) else (index,)
        for axis, part in reversed(list(enumerate(parts))):
            if isinstance(part, str):
                chosen = self.labels.select(part)
                part = chosen[0] if len(chosen) == 1 else np.array(chosen)
            values = values[(slice(None),) * axis + (part,)]
        return values

    def __iter__(self) -> Iterator[Array]:
        return iter(self.values)

    def __array__(self, dtype: np.dtype | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.values, dtype=dtype)

    def to_xarray(self) -> "xarray.DataArray":
        import xarray

        dims = PAIR[: self.values.ndim]
        return xarray.DataArray(np.asarray(self), {d: list(self.groups) for d in dims}, dims)

    def __repr__(self) -> str:
        if not is_concrete(self) or self.values.ndim > 2:
            return f"GroupArray of shape {self.values.shape}"
        return str(self.to_xarray().to_pandas().to_string())
