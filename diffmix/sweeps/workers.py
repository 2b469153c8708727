"""A block of scenarios, cut into chunks that suit the device that runs it."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from ..core import devices
from ..core.compiled import Compiled
from ..system.states import rows_of
from .designs import Values
from .outputs import Job, run_chunks

_LEAST_CHUNK, _MOST_ON_A_CPU, _PROBE = 8, 64, 256
_NUMBERS_IN_CACHE, _NUMBERS_IN_A_CALL, _SCENARIOS_IN_A_CALL = 2**12, 2**21, 2048
_MEMORY_IF_UNKNOWN = 2**31


class Plan(NamedTuple):
    chunk: int  # scenarios that step together
    chunks: int  # in one call
    spare: int  # the most that a chunk may put off


def chunk_on_a_cpu(job: Job) -> int:
    """Enough to fill the vector units, and few enough to stay in the processor's cache."""
    fitting = 2 ** round(
        math.log2(_NUMBERS_IN_CACHE / (len(job.model.groups) * rows_of(job.model)))
    )
    return int(np.clip(fitting, _LEAST_CHUNK, _MOST_ON_A_CPU))


@dataclass(frozen=True)
class Worker:
    job: Job
    block: int  # the most scenarios that it is given at once
    numbers: int  # in the results of one scenario
    chunk: int | None  # as the user asked
    device: str | None
    float64: bool

    def __call__(self, values: tuple[np.ndarray, ...], turn: int = 0) -> Values:
        """Outputs and "status" of some scenarios. Devices take blocks in turn."""
        every = devices.find_devices(self.device)
        with jax.enable_x64(self.float64), devices.using(every[turn % len(every)]):
            program = Compiled(run_chunks, self.job)
            plan = self._plan(program, values)
            results, put_off = self._run(program, values, np.arange(len(values[0])), plan)
            if put_off.size:  # Those that need far more steps go together, and are waited for.
                chunk = max(_LEAST_CHUNK, plan.chunk // 32)
                again, _ = self._run(program, values, put_off, Plan(chunk, 1, spare=0))
                for name, found in again.items():
                    results[name][put_off] = found
        return results

    def _plan(self, program: Compiled, values: tuple[np.ndarray, ...]) -> Plan:
        if not devices.is_accelerator(device := devices.current()):
            chunk = self.chunk or chunk_on_a_cpu(self.job)
            in_a_call = min(_SCENARIOS_IN_A_CALL, _NUMBERS_IN_A_CALL // self.numbers)
            spare = math.ceil(chunk / 16) if chunk > _LEAST_CHUNK else 0
            return Plan(chunk, max(1, in_a_call // chunk), spare)
        most = self.chunk
        if most is None:
            probe = tuple(np.zeros((1, _PROBE, *x.shape[1:])) for x in values)
            each = program.memory(probe, np.asarray(1), np.asarray(0, np.int32)) / _PROBE
            most = max(1, int((devices.free_memory(device) or _MEMORY_IF_UNKNOWN) / 2 / each))
        chunk = math.ceil(self.block / math.ceil(self.block / most))  # Equal ones need no padding.
        return Plan(chunk, 1, chunk // 16)

    def _run(
        self, program: Compiled, values: tuple[np.ndarray, ...], members: np.ndarray, plan: Plan
    ) -> tuple[Values, np.ndarray]:
        """The results of some members, and those of them that were put off."""
        parts, put_off = [], []
        for first in range(0, members.size, plan.chunks * plan.chunk):
            own = members[first : first + plan.chunks * plan.chunk]
            slots = np.resize(own, (plan.chunks, plan.chunk))
            count = np.asarray(math.ceil(own.size / plan.chunk))
            spare = np.asarray(plan.spare, np.int32)
            found = jax.tree.map(
                lambda x, size=own.size: np.asarray(x).reshape(-1, *x.shape[2:])[:size],
                program(tuple(x[slots] for x in values), count, spare),
            )
            parts.append(found.outputs | {"status": found.status})
            put_off.append(own[found.put_off])
        results = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        return results, np.concatenate(put_off)
