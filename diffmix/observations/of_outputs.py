"""Data on a model's named outputs. Whether a row is an interval or a time depends on the output."""

from typing import Self

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from jax import Array

from ..core.arrays import or_nan, ratio
from ..core.errors import DiffmixError
from ..core.parameters import pathless
from ..core.types import Keywords, TableSource
from ..model.model import Model
from ..model.outputs import Output
from ..system import counters
from ..system.coupled import system_of
from ..tables.calendar import Calendar
from ..tables.reader import read_rows_of
from .base import Observation, times_of
from .likelihood import Likelihood, Pieces, Solution


class OutputObservation(Observation):
    """Until it meets a model, its table has intervals only if the file or `period` gave them."""

    continues = True
    # The same table with an interval for each row, or why it can have none.
    _as_intervals: pd.DataFrame | DiffmixError | None = None

    def read(self, source: TableSource, reading: Keywords) -> pd.DataFrame:
        table = super().read(source, reading)
        if "end" not in table:
            try:
                self._as_intervals = read_rows_of(source, self.kind, reading, over_intervals=True)
            except DiffmixError as error:
                self._as_intervals = error
        return table

    def output(self, model: Model) -> Output:
        return counters.output_named(model, self.settings["output"])

    def against(self, model: Model) -> Self:
        output, table = self.output(model), self.table
        spans = counters.is_over_intervals(model, output)
        if table is not None and "end" in table and not spans:
            raise DiffmixError(
                f'"{output.name}" is an amount at a time, but the rows are intervals. Give each '
                "row one time, with no end column and no period."
            )
        if table is not None and "end" not in table and spans:
            if not isinstance(self._as_intervals, pd.DataFrame):
                raise self._as_intervals or DiffmixError(f'"{output.name}" needs intervals.')
            table = self._as_intervals
        return self.copy_with(table=table, over_intervals=spans)

    def moments(self, model: Model, calendar: Calendar) -> np.ndarray:
        """(time, or start and end; one lag; row)"""
        return times_of(self, calendar)[:, None, :]


class OutputLikelihood(Likelihood):
    output: Output = eqx.field(static=True)
    pieces: Pieces | None = pathless()  # None for an output at a time

    @property
    def flows(self) -> tuple[str, ...]:
        return () if self.pieces is None else self.output.formulas

    def modeled(self, solution: Solution) -> Array:
        of, *among = (self._summed(solution, formula) for formula in self.output.formulas)
        if not among:
            return of
        # Someone was observed there, so a model with nobody there cannot be right.
        return or_nan((among[0] > 0) | ~self.rows.observed, ratio(of, among[0]))

    def _summed(self, solution: Solution, formula: str) -> Array:
        """A formula over each row's groups, and over its interval."""
        rows = self.rows
        if self.pieces is not None:
            row, interval, _ = self.pieces
            pieces = self.pooled(solution.counts[formula])[interval, rows.group[row]]
            return jax.ops.segment_sum(pieces, row, rows.value.size)
        system = system_of(solution.model)
        amounts = jax.vmap(lambda time, state: counters.amount(system.at(time), formula, state))(
            solution.times[rows.moments], solution.states[rows.moments]
        )
        return self.pooled(amounts)[rows.moment, rows.group]
