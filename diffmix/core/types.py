"""Names for what users may pass. Importing this loads no large library."""

import datetime
import os
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar, Union

if TYPE_CHECKING:
    import diffrax
    import jax
    import numpy as np
    import pandas as pd

Number: TypeAlias = Union[float, "np.ndarray", "jax.Array"]  # one, or an array of them
# A parameter: numbers, a formula, a table by group, or a function of the traits.
Given: TypeAlias = Union[Number, Sequence, str, Mapping, Callable, "pd.Series", "pd.DataFrame"]
# A time of the model, or a date.
Moment: TypeAlias = Union[float, str, datetime.date, "np.datetime64"]
Times: TypeAlias = Union[Sequence[Moment], "np.ndarray", "jax.Array"]
TableSource: TypeAlias = Union[str, os.PathLike[str], "pd.DataFrame", "pd.Series"]
Solver: TypeAlias = Union[str, "diffrax.AbstractSolver"]
Cell: TypeAlias = str | float | datetime.date | None  # of a table

Keywords: TypeAlias = Mapping[str, Any]  # settings by name, which their reader checks
Document: TypeAlias = dict[str, Any]  # plain data, as TOML or JSON holds it
Tree = TypeVar("Tree")  # a model or any other pytree, which comes back as the same kind
