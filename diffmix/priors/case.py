"""A model and its data's likelihoods at one point in parameter space, addressed by path."""

from collections.abc import Mapping
from typing import NamedTuple

from jax import Array

from ..core.parameters import Record, put
from ..core.paths import Target, resolve
from ..core.types import Number
from ..model.model import Model


class Case(NamedTuple):
    model: Model
    data: Record
    helpers: dict[str, Array]  # values that have priors but no path, R0 among them

    def target(self, path: str) -> Target:
        if isinstance(path, str) and path.startswith("data."):
            return resolve({"data": self.data}, path, self.model.labels)
        return self.model.target(path)

    def get(self, target: Target) -> Array:
        return target.get({"data": self.data} if target.steps[0] == "data" else self.model)

    def set(self, target: Target, value: Number) -> "Case":
        if target.steps[0] == "data":
            return self._replace(data=target.set({"data": self.data}, value)["data"])
        return self._replace(model=target.set(self.model, value))

    def holding(self, arrays: Mapping[str, Array]) -> "Case":
        """With whole arrays by path, as a posterior keeps them. Those of other data are passed over."""
        data = self.data
        for path, value in arrays.items():
            section, *steps = path.split(".")
            if section == "data" and steps[0] in data:
                data = put(data, tuple(steps), value)
        own = {path: value for path, value in arrays.items() if not path.startswith("data.")}
        return self._replace(model=self.model.holding(own), data=data)
