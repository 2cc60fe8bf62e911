"""Choosing a back end, and the chunks and workers that suit it."""

import math
import os
import warnings
from dataclasses import dataclass
from numbers import Integral

from sweepax.errors import InputError, brief, suggestion
from sweepax.kernels.program import Hosted, Kernel
from sweepax.kernels.simd.kernel import SimdKernel
from sweepax.kernels.simd.lanes import Unsupported
from sweepax.kernels.xla import XlaKernel, has_accelerator
from sweepax.plan import Plan
from sweepax.storage.chunks import Chunks

BACKENDS = ("simd", "xla")
MAX_CHUNK_POINTS = 2**24
_CPU_CHUNK_BYTES, _ACCELERATOR_CHUNK_BYTES = 2**23, 2**26  # of results


@dataclass(frozen=True)
class Options:
    """How to run a sweep. None leaves the choice to the machine."""

    backend: str | None = None
    workers: int | None = None
    chunk_points: int | None = None

    def __post_init__(self) -> None:
        if self.backend is not None and self.backend not in BACKENDS:
            advice = suggestion(str(self.backend), BACKENDS)
            raise InputError(f"unknown backend {brief(self.backend)}. {advice}")
        for name, value in (("workers", self.workers), ("chunk points", self.chunk_points)):
            if value is not None and (not isinstance(value, Integral) or value < 1):
                raise InputError(f"{name} must be a whole number from 1 up, not {brief(value)}")

    @property
    def accelerated(self) -> bool:
        return self.backend != "simd" and has_accelerator()

    @property
    def threads(self) -> int:
        if self.workers or self.accelerated:
            return self.workers or 1
        return (
            len(os.sched_getaffinity(0))
            if hasattr(os, "sched_getaffinity")
            else os.cpu_count() or 1
        )

    def chunks(self, plan: Plan) -> Chunks:
        """The default ignores the number of workers, so that results can't depend on it."""
        chunks = Chunks.of_at_most(int(self.chunk_points or self._chunk_points(plan)), plan.shape)
        if chunks.chunk_points > MAX_CHUNK_POINTS:
            raise InputError(f"chunk points: the limit is {MAX_CHUNK_POINTS:,}")
        return chunks

    def _chunk_points(self, plan: Plan) -> int:
        width = plan.point_bytes
        if self.accelerated:
            return max(1, _ACCELERATOR_CHUNK_BYTES // width)
        # Enough chunks to share among cores, but few enough that their files cost little.
        pieces = min(64, math.sqrt(plan.points) / 4)
        return max(1, min(_CPU_CHUNK_BYTES // width, max(32, math.ceil(plan.points / pieces))))

    def compile(self, plan: Plan, capacity: int) -> Kernel:
        """A kernel for batches of up to `capacity` points."""
        return Hosted(self._kernel(plan, capacity), plan.program.host)

    def _kernel(self, plan: Plan, capacity: int) -> Kernel:
        example = plan.sample(1)
        if self.backend != "xla" and not self.accelerated:
            try:
                return SimdKernel(plan.program, example, plan.dtype)
            except Unsupported as reason:
                notice = (
                    f"simd can't compile {reason}, so this sweep runs on the slower xla back end"
                )
                warnings.warn(notice, stacklevel=1)
        return XlaKernel(plan.program, example, plan.dtype, capacity)
