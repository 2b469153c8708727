"""A sweep's results in Zarr, written one block at a time.

A block is a run of scenarios in row order and one Zarr chunk of each array. Its status is written
last, so a block whose status is still -1 is run again and a kill loses nothing else.
"""

import math
import re
import shutil
import urllib.parse
import uuid
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray

from ..core.errors import DiffmixError
from ..core.output import PathLike, as_path
from ..core.records import require_format
from ..core.types import Document

FORMAT = 2
_NOT_IN_A_FOLDER_NAME = (
    r'(?i)[<>:"/\\|?*%\x00-\x1f]|[. ]$|^(?=(con|prn|aux|nul|com\d|lpt\d)(\.|$)).'
)
NOT_RUN = -1


@dataclass(frozen=True)
class Block:
    first: int
    last: int
    region: tuple[slice, ...]


def block_shape(shape: tuple[int, ...], most: int) -> tuple[int, ...]:
    """Up to `most` scenarios, in blocks that are as equal as can be."""
    longest = (min(n, max(1, most // math.prod(shape[i + 1 :]))) for i, n in enumerate(shape))
    return tuple(math.ceil(n / math.ceil(n / k)) for n, k in zip(shape, longest, strict=True))


def blocks(shape: tuple[int, ...], size: tuple[int, ...]) -> Iterator[Block]:
    for index in np.ndindex(*(math.ceil(n / k) for n, k in zip(shape, size, strict=True))):
        region = tuple(
            slice(i * k, min(n, (i + 1) * k)) for i, k, n in zip(index, size, shape, strict=True)
        )
        first = int(np.ravel_multi_index([part.start for part in region], shape))
        yield Block(first, first + math.prod(part.stop - part.start for part in region), region)


class Variable(NamedTuple):
    """In one scenario."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: str


@dataclass(frozen=True)
class Layout:
    sizes: Mapping[str, int]  # the design's dimensions
    variables: Mapping[str, Variable]
    coords: Mapping[str, np.ndarray | list[str]]
    attrs: Mapping[str, str]

    @property
    def numbers(self) -> int:
        """In the results of one scenario."""
        return sum(math.prod(x.shape) for x in self.variables.values())

    def empty(self, name: str) -> Document:
        _, shape, dtype = self.variables[name]
        fill = NOT_RUN if name == "status" else np.nan
        return {"shape": (*self.sizes.values(), *shape), "fill_value": fill, "dtype": dtype}


def _stored(name: str, number: int = FORMAT) -> str:
    """A name that any system takes for a folder: what Windows forbids is written as in a URL."""
    if number == 1:
        return name.replace("/", "∕")
    return re.sub(_NOT_IN_A_FOLDER_NAME, lambda found: f"%{ord(found[0]):02X}", name)


class Results:
    """The arrays of a sweep: in memory, or with a `path` in a store that may hold some already."""

    def __init__(
        self, layout: Layout, block: tuple[int, ...], path: PathLike | None, overwrite: bool
    ) -> None:
        self._layout, self._path = layout, None if path is None else as_path(path)
        self.block, self.resumes = block, False
        self._arrays: dict[str, Any]
        if self._path is None:
            self._arrays = {name: np.full(**layout.empty(name)) for name in layout.variables}
            return
        import zarr

        if self._path.exists():
            same = _open(self._path).attrs["fingerprint"] == layout.attrs["fingerprint"]
            if not same and not overwrite:
                raise self.mismatch()
            self.resumes = not overwrite
        if not self.resumes:
            self._create(self._path)
        group = zarr.open_group(self._path, mode="r+", use_consolidated=False)
        number: Any = group.attrs["diffmix_format"]
        self._arrays = {name: group[_stored(name, number)] for name in layout.variables}
        self.block = self._arrays["status"].chunks  # It may have been begun on another machine.

    def mismatch(self) -> DiffmixError:
        return DiffmixError(
            f"{self._path} holds a sweep of another model, design or outputs. Choose another "
            "place, or pass --overwrite (overwrite=True)."
        )

    def _create(self, path: Path) -> None:
        import zarr

        layout, scratch = self._layout, path.with_name(f".{uuid.uuid4().hex[:8]}.{path.name}")
        try:
            group = zarr.open_group(
                scratch, mode="w-", attributes={"diffmix_format": FORMAT, **layout.attrs}
            )
            for name, values in layout.coords.items():
                dtype = str if isinstance(values, list) else values.dtype
                array = group.create_array(
                    _stored(name), shape=len(values), dtype=dtype, dimension_names=[_stored(name)]
                )
                array[:] = np.asarray(values)
            for name, (dims, shape, _) in layout.variables.items():
                every = [_stored(dim) for dim in (*layout.sizes, *dims)]
                chunks = (*self.block, *shape)
                group.create_array(
                    _stored(name), chunks=chunks, dimension_names=every, **layout.empty(name)
                )
            if path.exists():
                shutil.rmtree(path)
            scratch.rename(path)
        except OSError as error:
            raise DiffmixError(f"cannot write {path}: {error.strerror or error}.") from None
        finally:
            shutil.rmtree(scratch, ignore_errors=True)

    def read(self, name: str, block: Block) -> np.ndarray:
        return np.reshape(
            self._arrays[name][block.region], (-1, *self._layout.variables[name].shape)
        )

    def write(self, block: Block, values: Mapping[str, np.ndarray]) -> None:
        shape = [part.stop - part.start for part in block.region]
        for name in sorted(self._arrays, key=lambda name: name == "status"):
            self._arrays[name][block.region] = values[name].reshape(*shape, *values[name].shape[1:])

    def finished(self, counts: Mapping[str, int]) -> xarray.Dataset:
        layout = self._layout
        if self._path is not None:
            import zarr

            zarr.open_group(self._path, mode="r+", use_consolidated=False).attrs.update(counts)
            with warnings.catch_warnings():  # xarray wants it, and Zarr's standard lacks it as yet.
                warnings.filterwarnings("ignore", "Consolidated metadata")
                zarr.consolidate_metadata(self._path)
            return _open(self._path)
        named = {
            k: ((*layout.sizes, *dims), self._arrays[k])
            for k, (dims, _, _) in layout.variables.items()
        }
        return xarray.Dataset(named, dict(layout.coords), {**layout.attrs, **counts})


def _open(path: Path) -> xarray.Dataset:
    try:
        results = xarray.open_zarr(path, chunks=None, consolidated=False)
        number = results.attrs["diffmix_format"]
    except (OSError, ValueError, KeyError, TypeError):
        raise DiffmixError(f"{path} is not a sweep stored by diffmix.") from None
    require_format(str(path), number, FORMAT)
    stored = map(str, {*results.variables, *results.dims})
    names = {x: x.replace("∕", "/") if number == 1 else urllib.parse.unquote(x) for x in stored}
    return results.rename({old: new for old, new in names.items() if new != old})


def load_sweep(path: PathLike) -> xarray.Dataset:
    """Open a stored sweep, or the folder that `diffmix sweep` wrote, without reading it all.

    Args:
        path: the store or the folder.

    Examples:
        >>> dm.sweep(model, {"disease.recovery": [0.1, 0.2]}, out="map.zarr")
        >>> dm.load_sweep("map.zarr")["r0"]
    """
    path = as_path(path)
    path = path / "sweep.zarr" if (path / "sweep.zarr").exists() else path
    results = _open(path)
    if "failed" not in results.attrs:
        raise DiffmixError(f"{path} is unfinished. Run the same sweep again to resume it.")
    return results
