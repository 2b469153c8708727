"""What is asked of an error-controlled solve."""

from dataclasses import dataclass

from ..core.errors import DiffmixError, finite, one_of, whole
from ..core.types import Solver

SOLVERS = ("tsit5", "dopri8", "stiff")


@dataclass(frozen=True)
class Accuracy:
    solver: Solver = "tsit5"
    rtol: float = 1e-8
    max_steps: int = 4096
    interpolate: bool = False  # whether steps may pass over output times, if there are many

    def __post_init__(self) -> None:
        if not _is_of_diffrax(self.solver):
            one_of("solver", self.solver, SOLVERS)
        if finite("rtol", self.rtol, 0) > 0.1:
            raise DiffmixError(f"rtol is {self.rtol}; it must be at most 0.1.")
        whole("max_steps", self.max_steps, 16, 10**7)


def _is_of_diffrax(solver: object) -> bool:
    if isinstance(solver, str):
        return False
    import diffrax

    return isinstance(solver, diffrax.AbstractAdaptiveSolver)
