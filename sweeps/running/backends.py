"""Chooses a back end, and the chunks and workers that suit it."""

import math
import os
import warnings
from dataclasses import dataclass, replace
from functools import partial
from importlib.util import find_spec
from numbers import Integral
from pathlib import Path
from typing import cast

from sweepax.errors import InputError, brief, suggestion
from sweepax.kernels.backends.cuda.kernel import CudaKernel, Tuning, cuda_points
from sweepax.kernels.backends.cuda.launch import WARP
from sweepax.kernels.backends.cuda.tiles import FieldTiles
from sweepax.kernels.backends.llvm.lanes import Unsupported
from sweepax.kernels.backends.simd.kernel import SimdKernel
from sweepax.kernels.backends.simd.machine import Machine
from sweepax.kernels.backends.simd.rows import FieldRows
from sweepax.kernels.backends.simd.sites import LatticeSites
from sweepax.kernels.backends.xla.kernel import XlaKernel, xla_points
from sweepax.kernels.devices import BATCHES, Devices, has_accelerator
from sweepax.kernels.grids.fields.stencil import Stencil
from sweepax.kernels.grids.kernel import GridKernel, Native, device_grids
from sweepax.kernels.grids.lattices.lattice import Lattice
from sweepax.kernels.grids.program import GridProgram
from sweepax.kernels.program import Batched, Hosted, Kernel, Program, TooLarge, Values
from sweepax.running import cuda_trial, recent, resources
from sweepax.running.plan import Plan
from sweepax.storage.layout import Chunks

BACKENDS = ("simd", "xla", "cuda")
MAX_CHUNK_POINTS = 2**24
_CPU_CHUNK_BYTES, _ACCELERATOR_CHUNK_BYTES = 2**23, 2**28  # of results
_CPU_WORKING_BYTES, _CACHE_BYTES, _VECTOR_BYTES = 2**28, 2**20, 64
_CPU_CHUNK_RUNS, _CPU_RUNS, _RUNS_BYTES = 2**13, 2**15, 2**30
_RESIDENT_THREADS = 2048  # on a multiprocessor, at most
_SMALL = 16  # states. A larger model's points are worth smaller chunks
_CPU_CHUNK_CELLS, _CHUNKS = 2**17, 128


@dataclass(frozen=True)
class Options:
    """Says how to run a sweep. None leaves the choice to the machine."""

    backend: str | None = None
    workers: int | None = None
    chunk_points: int | None = None
    ran_alone: bool | None = None  # given to repeat single points of a sweep, with its rounding
    tuning: Tuning | None = None  # of `cuda`

    def __post_init__(self) -> None:
        source = ""
        if self.backend is None and (chosen := os.getenv("SWEEPAX_BACKEND")):
            object.__setattr__(self, "backend", chosen)
            source = " in SWEEPAX_BACKEND"
        if self.backend is not None and self.backend not in BACKENDS:
            advice = suggestion(str(self.backend), BACKENDS)
            raise InputError(f"unknown backend {brief(self.backend)}{source}. {advice}")
        for name, value in (("workers", self.workers), ("chunk points", self.chunk_points)):
            if value is not None and (not isinstance(value, Integral) or value < 1):
                raise InputError(f"{name} must be a whole number from 1 up, not {brief(value)}")
        resources.fit_ulimits()  # every caller makes its options before it starts JAX

    def backend_for(self, plan: Plan) -> str:
        """Gives the first choice, which may yet give way to `xla` when the sweep is compiled."""
        if self.backend:
            return self.backend
        # A lattice changes one site at a time, and each change would cost a GPU three launches.
        if not has_accelerator() or _is_lattice(plan):
            return "simd"
        devices, program = Devices.visible(), plan.program
        runs = min(plan.points, self.chunk_points or plan.points) * plan.runs
        each = runs / devices.multiprocessors
        # A GPU's thread is far slower than a core, so the work must reach every multiprocessor.
        if isinstance(program, Program) and devices.nvidia:
            return "cuda" if each >= WARP else "simd"
        # A step of a field or of `xla` pays for several launches, so it must fill them too.
        cells = 1 if isinstance(program, Program) else math.prod(program.motion.shape)
        if each * cells < _RESIDENT_THREADS:
            return "simd"
        return "cuda" if devices.nvidia else "xla"

    def in_batches_of(self, points: int) -> "Options":
        """Fixes the size of the chunks, since a GPU is of no use to small ones."""
        return replace(self, chunk_points=points)

    def accelerated(self, plan: Plan) -> bool:
        return self.backend_for(plan) != "simd" and has_accelerator()

    def check_device(self) -> None:
        """Call this only where points are computed: a cluster's client needs no GPU."""
        if self.backend == "cuda" and not (devices := Devices.visible()).nvidia:
            raise InputError(
                f"backend cuda needs an NVIDIA GPU, but JAX sees only {devices}: {_why_no_gpu()}"
            )

    def threads(self, plan: Plan) -> int:
        if self.workers or self.accelerated(plan):
            return self.workers or BATCHES
        return resources.workers()

    def chunks(self, plan: Plan) -> Chunks:
        """The default ignores the number of workers, so that results can't depend on it."""
        chunks = Chunks.of_at_most(int(self.chunk_points or self._chunk_points(plan)), plan.shape)
        if chunks.chunk_points > MAX_CHUNK_POINTS:
            raise InputError(f"chunk points: the limit is {MAX_CHUNK_POINTS:,}")
        return chunks

    def _chunk_points(self, plan: Plan) -> int:
        if self.accelerated(plan):
            stored = _ACCELERATOR_CHUNK_BYTES // plan.point_bytes
            return max(1, min(self._device_runs(plan) // plan.runs, stored, MAX_CHUNK_POINTS))
        most = max(1, _CPU_CHUNK_BYTES // plan.point_bytes)
        if isinstance(plan.program, GridProgram):
            few = max(1, _CPU_CHUNK_CELLS // math.prod(plan.program.motion.shape))
            return min(most, few, math.ceil(plan.points / _CHUNKS))
        # Enough chunks to share among cores, but few enough that their files cost little.
        pieces = min(_CHUNKS, math.sqrt(plan.points) / 4)
        if plan.runs > 1:
            most = min(most, max(1, _CPU_CHUNK_RUNS // plan.runs), math.ceil(plan.points / 4))
            most = min(most, max(1, _CPU_WORKING_BYTES // plan.working_bytes))
        if plan.problem.model.dimension <= _SMALL:
            return min(most, max(32, math.ceil(plan.points / pieces)))
        most = min(most, max(1, _CPU_WORKING_BYTES // plan.working_bytes))
        vector = 1 if runs_alone(plan) else _VECTOR_BYTES // plan.dtype.itemsize
        return min(most, vector * math.ceil(plan.points / max(pieces, 4) / vector))

    def compile(self, plan: Plan, capacity: int, scratch: Path | None = None) -> Kernel:
        """Compiles for batches of up to `capacity` points. Large snapshots wait in `scratch`."""
        self.check_device()
        options = self.in_batches_of(capacity)
        threads = options.threads(plan)
        scratch = scratch if isinstance(plan.program, GridProgram) else None
        compile_ = partial(options._hosted, plan, capacity, threads, scratch)
        return recent.kernel_for(plan, (options, threads, scratch), compile_)

    def _hosted(self, plan: Plan, capacity: int, threads: int, scratch: Path | None) -> Kernel:
        accelerated = self.accelerated(plan)
        cores = max(1, threads // math.ceil(plan.points / capacity))  # no chunk's
        if plan.runs > 1:
            most = self._device_runs(plan) if accelerated else _CPU_RUNS
            held = _RUNS_BYTES // (16 * plan.dtype.itemsize * plan.problem.model.dimension**2)
            capacity = max(capacity, min(capacity * plan.runs, most, held))
        try:
            kernel = self.unhosted(plan, capacity, None if plan.searched else scratch)
        except TooLarge as reason:
            raise InputError(f"solver: {reason}") from None
        if plan.runs > 1:
            kernel = Batched(kernel, capacity, 1 if accelerated else cores)
        return Hosted(kernel, plan.program.host)

    def unhosted(self, plan: Plan, capacity: int, scratch: Path | None = None) -> Kernel:
        def compile_(program: Program, example: Values) -> Kernel:
            return self._kernel(replace(plan, program=program), capacity, scratch)

        model, solver = plan.problem.model, plan.problem.spec.solver
        return model.compiled(solver, plan.program, plan.sample(1), compile_)

    def _kernel(self, plan: Plan, capacity: int, scratch: Path | None) -> Kernel:
        backend, kernel = self.backend_for(plan), None
        try:
            if backend == "simd":
                kernel = self._simd(plan, capacity, scratch)
            elif backend == "cuda":
                kernel = self._cuda(plan, capacity, scratch)
        except Unsupported as reason:
            notice = (
                f"{backend} can't compile {reason}, so this sweep runs on the slower xla back end"
            )
            _give_way(plan, notice)
        if kernel:
            return kernel
        # The chunks may have been sized for cuda, on which a point takes less memory.
        on_gpu = has_accelerator() and isinstance(plan.program, Program)
        if on_gpu and (most := replace(self, backend="xla")._device_runs(plan)) < capacity:
            return Batched(xla_kernel(plan, most), most)
        return xla_kernel(plan, capacity, scratch)

    def _device_runs(self, plan: Plan) -> int:
        """Tells how many runs the devices have room for at once."""
        devices, program = Devices.visible(), plan.program
        sizes = plan.sample(1), plan.dtype, devices.room
        if not isinstance(program, Program):
            return devices.count * device_grids(program, *sizes)
        fitting = cuda_points if self.backend_for(plan) == "cuda" else xla_points
        return devices.count * fitting(program, *sizes)

    def _cuda(self, plan: Plan, capacity: int, scratch: Path | None) -> Kernel | None:
        if _is_lattice(plan):
            raise Unsupported("a lattice")
        if not self.backend and (objection := cuda_trial.objection()):
            _give_way(plan, objection)
            return None
        return cuda_kernel(plan, capacity, scratch, None, self.tuning)

    def _simd(self, plan: Plan, capacity: int, scratch: Path | None) -> Kernel:
        program, example, machine = plan.program, plan.sample(1), processor()
        if isinstance(program, Program):
            single = self.ran_alone is not None
            alone = bool(self.ran_alone) if single else runs_alone(plan)
            return SimdKernel(program, example, plan.dtype, machine, alone, single)
        native: Native
        if isinstance(program.motion, Stencil):
            cores = self.threads(plan) // math.ceil(plan.points / capacity)  # that no chunk needs
            native = FieldRows(program, example, plan.dtype, cores, machine)
        else:
            native = LatticeSites(cast(Lattice, program.motion), machine)
        return GridKernel(program, example, plan.dtype, capacity, native, scratch)


def _give_way(plan: Plan, notice: str) -> None:
    recent.forget(plan)  # so that the next run gives the notice too
    warnings.warn(notice, stacklevel=1)


def runs_alone(plan: Plan) -> bool:
    """Tells whether lanes would stand empty, or a vector of points overflow the cache."""
    vector = _VECTOR_BYTES // plan.dtype.itemsize
    few = plan.points * plan.runs < vector and not plan.problem.spec.analysis.looks_ahead
    return few or vector * plan.working_bytes > _CACHE_BYTES


def _is_lattice(plan: Plan) -> bool:
    return isinstance(getattr(plan.program, "motion", None), Lattice)


def _why_no_gpu() -> str:
    if "cuda" not in (platforms := os.getenv("JAX_PLATFORMS") or "cuda"):
        return f"JAX_PLATFORMS is {brief(platforms)}"
    plugins = [find_spec(f"jax_cuda{release}_plugin") for release in (12, 13)]
    if all(plugins):
        return "its plugins for CUDA 12 and 13 are both installed, and clash. Uninstall one"
    if not any(plugins):
        return (
            'its CUDA plugin is missing. Install the cuda13 extra, with pip install ".[cuda13]", '
            "or cuda12 if nvidia-smi shows CUDA 12"
        )
    return "check that nvidia-smi lists one, and that CUDA_VISIBLE_DEVICES doesn't hide it"


def processor() -> Machine:
    """Gives this processor, or the older kind that SWEEPAX_CPU names."""
    host, name = Machine.host(), os.environ.get("SWEEPAX_CPU")
    if not name:
        return host
    if name not in (levels := host.levels()):
        choices = ", ".join(levels) or "nothing else"
        raise InputError(f"SWEEPAX_CPU is {brief(name)}, but this processor can run as {choices}")
    return levels[name]


def cuda_kernel(
    plan: Plan,
    capacity: int,
    scratch: Path | None = None,
    devices: Devices | None = None,
    tuning: Tuning | None = None,
) -> Kernel:
    program, example = plan.program, plan.sample(1)
    if isinstance(program, Program):
        return CudaKernel(program, example, plan.dtype, capacity, devices, tuning)
    tiles = FieldTiles(program, example, plan.dtype)
    return GridKernel(program, example, plan.dtype, capacity, None, scratch, devices, tiles)


def xla_kernel(
    plan: Plan, capacity: int, scratch: Path | None = None, devices: Devices | None = None
) -> Kernel:
    if isinstance(plan.program, Program):
        return XlaKernel(plan.program, plan.sample(1), plan.dtype, capacity, devices)
    return GridKernel(plan.program, plan.sample(1), plan.dtype, capacity, None, scratch, devices)
