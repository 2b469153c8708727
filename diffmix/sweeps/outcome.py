"""What the run of one scenario gives."""

from typing import NamedTuple

from jax import Array

from ..simulation.equations import Collected

SCENARIOS = "scenarios"  # the name of the axis of the vmap over a chunk


class Peak(NamedTuple):
    prevalence: Array
    time: Array


class Outcome(NamedTuple):
    run: Collected
    peak: Peak | None
    put_off: Array  # whether it was left unfinished, so as not to hold up the others
