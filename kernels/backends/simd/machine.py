"""Chooses the lanes that suit a processor and a step, flushes denormals, and compiles."""

import ctypes
import weakref
from functools import lru_cache
from typing import Any

import llvmlite.binding as llvm
import numpy as np
from llvmlite import ir

from sweepax.kernels.backends.llvm.costs import schedule
from sweepax.kernels.backends.llvm.lanes import INDEX, Builder, Unsupported
from sweepax.kernels.backends.llvm.target import Target

_X86_FLUSH = 0x8040  # MXCSR: flush to zero, denormals are zero
_ARM_FLUSH = 1 << 24  # FPCR.FZ
_LEVELS = {"x86-64": "+sse2", "x86-64-v3": "+avx,+avx2,+fma,+bmi2", "x86-64-v4": "+avx512f"}
_KEPT = 32  # of the latest kernels
_INSTRUCTIONS_A_CYCLE = 2.5
_SHORT = 50  # instructions. With fewer, many more copies cost more in masks than they gain


class Code:
    """Holds a compiled function of whole numbers and arrays. A call frees the GIL."""

    def __init__(self, engine: Any, context: Any, name: str, kinds: tuple[type, ...]) -> None:
        self._function = ctypes.CFUNCTYPE(None, *kinds)(engine.get_function_address(name))
        # Left to the garbage collector, the context could go first, and the engine then crashes.
        weakref.finalize(self, lambda: (engine.close(), context.close())).atexit = False

    def __call__(self, *args: int | np.ndarray) -> None:
        self._function(*(x.ctypes.data if isinstance(x, np.ndarray) else x for x in args))


class Machine(Target):
    @classmethod
    def host(cls) -> "Machine":
        try:
            features = llvm.get_host_cpu_features().flatten()
        except RuntimeError:
            features = ""
        return cls(llvm.get_process_triple(), llvm.get_host_cpu_name(), features)

    def levels(self) -> dict[str, "Machine"]:
        """Gives the standard processors whose code also runs on this one."""
        return {
            name: Machine(self.triple, name, features)
            for name, features in _LEVELS.items()
            if set(features.split(",")) <= set(self.features.split(","))
        }

    def width(self, itemsize: int, held: int, to_fill: float = 1) -> int:
        """Chooses the lanes for a program that keeps `held` numbers a point.

        A second vector in flight hides latency, unless the first already fills the registers, or
        has no latency left to hide. A step that takes several vectors `to_fill` the core gains
        from them even so.
        """
        registers = 16 if self._x86 and self.vector(1) < 64 else 32
        waits = to_fill > (0.75 if held <= registers else 1.5)
        vectors = 4 if to_fill > 2.5 else 2 if waits else 1
        if to_fill > 3.5 and 2 * held <= registers:
            return min(8 * self.vector(itemsize), 64)  # a mask is one word
        return vectors * self.vector(itemsize)

    def vector(self, itemsize: int) -> int:
        """Gives the lanes in one register."""
        features = self.features.split(",")
        return (64 if "+avx512f" in features else 32 if "+avx" in features else 16) // itemsize

    @property
    def _x86(self) -> bool:
        return self.triple.startswith("x86_64")

    def flush_denormals(self, builder: Builder) -> ir.Value:
        """Flushes the denormals of dying populations, which stall some CPUs. Gives the old mode."""
        if self._x86:
            slot = builder.local(ir.IntType(32))
            builder.invoke("llvm.x86.sse.stmxcsr", ir.VoidType(), slot)
            mode, flush = builder.load(slot), _X86_FLUSH
        elif self.triple.startswith(("aarch64", "arm64")):
            mode, flush = builder.invoke("llvm.aarch64.get.fpcr", INDEX), _ARM_FLUSH
        else:
            raise Unsupported(f"the processor {self.triple}")
        self.set_mode(builder, builder.or_(mode, mode.type(flush)))
        return mode

    def set_mode(self, builder: Builder, mode: ir.Value) -> None:
        if self._x86:
            slot = builder.local(mode.type)
            builder.store(mode, slot)
            builder.invoke("llvm.x86.sse.ldmxcsr", ir.VoidType(), slot)
        else:
            builder.invoke("llvm.aarch64.set.fpcr", ir.VoidType(), mode)

    def compile(self, module: ir.Module, name: str) -> Code:
        args = module.globals[name].args
        kinds = tuple(ctypes.c_int64 if arg.type == INDEX else ctypes.c_void_p for arg in args)
        return code_for(self, self.text(module), name, kinds)


@lru_cache(_KEPT)
def code_for(machine: Machine, text: str, name: str, kinds: tuple[type, ...]) -> Code:
    """Compiles a module once. A sweep that is run again with other parameters has the same text."""
    parsed, target, context = machine.optimise(text)
    engine = llvm.create_mcjit_compiler(parsed, target)
    engine.finalize_object()
    return Code(engine, context, name, kinds)


def vectors_to_fill(jaxpr: Any) -> float:
    """Tells how many independent copies of the step it takes to keep a core busy."""
    hot = _innermost(jaxpr)
    work, ends = schedule(hot, [0.0] * len(hot.in_avals))
    copies = max(ends) * _INSTRUCTIONS_A_CYCLE / max(work, 1)
    return copies if work > _SHORT else min(copies, 3)


def _innermost(closed: Any) -> Any:
    for eqn in closed.eqns:
        if eqn.primitive.name in ("while", "scan"):
            return _innermost(eqn.params.get("body_jaxpr") or eqn.params["jaxpr"])
    return closed
