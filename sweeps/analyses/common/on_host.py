"""A further kernel, for the few runs that an analysis's host makes by itself."""

import numpy as np

from sweepax.kernels.analyses.equilibria.newton import BATCH
from sweepax.kernels.backends.llvm.lanes import Unsupported
from sweepax.kernels.backends.simd.kernel import SimdKernel
from sweepax.kernels.backends.simd.machine import Machine
from sweepax.kernels.backends.xla.kernel import XlaKernel
from sweepax.kernels.program import Batched, Kernel, Program, Values


def on_host(dtype: np.dtype, program: Program, example: Values, alone: bool = False) -> Kernel:
    """By whichever back end compiles soonest."""
    try:
        return SimdKernel(program, example, dtype, Machine.host(), alone)
    except Unsupported:
        capacity = max(1, BATCH // (1 + program.samples // 16))
        return Batched(XlaKernel(program, example, dtype, capacity, None), capacity)
