"""Writes a kernel as the code of one thread, and compiles it to PTX."""

import numpy as np
from llvmlite import ir

from sweepax.kernels.backends.cuda.launch import (
    WARP,
)
from sweepax.kernels.backends.llvm.lanes import (
    INDEX,
    Builder,
    Index,
    Memory,
    raw,
    scalar_type,
)
from sweepax.kernels.backends.llvm.target import Target

_GLOBAL, _SHARED = 1, 3  # the address spaces of buffers, and of what a block shares

# The driver compiles PTX for the GPU at hand, so an old dialect serves the most GPUs and drivers.
_TARGET = Target("nvptx64-nvidia-cuda", "sm_52", "+ptx70")
_FLUSH = '"denormal-fp-math-f32"="preserve-sign,preserve-sign"'
_WORD = ir.IntType(32)
_WHOLE_WARP = _WORD(-1)


class Thread(Builder):
    """Writes a kernel. Every thread of a warp must reach each `ballot` and `broadcast`."""

    flushes_float64, slow_float64, on_host = False, True, False

    @classmethod
    def kernel(cls, name: str, buffers: int, registers: int | None = None) -> "Thread":
        """Begins a kernel. With a limit on `registers` more threads fit, but each may spill."""
        kind = ir.FunctionType(ir.VoidType(), [ir.IntType(8).as_pointer(_GLOBAL)] * buffers)
        function = ir.Function(ir.Module(), kind, name)
        function.calling_convention = "ptx_kernel"
        if registers:
            limit = [function, "maxnreg", _WORD(registers)]
            function.module.add_named_metadata("nvvm.annotations", limit)
        return cls(function, 1)

    def number(self) -> Index:
        """Gives this thread's number among all those of the launch."""
        return self._register("ctaid.x") * self._register("ntid.x") + self._register("tid.x")

    def launched(self) -> Index:
        """Tells how many threads the launch has."""
        return self._register("nctaid.x") * self._register("ntid.x")

    def ballot(self, condition: ir.Value) -> ir.Value:
        """Gives a bit for each thread of the warp, set where `condition` holds."""
        return self.invoke("llvm.nvvm.vote.ballot.sync", _WORD, _WHOLE_WARP, condition)

    def ones(self, ballot: ir.Value) -> Index:
        return self._index(self.ctpop(ballot))

    def rank(self, ballot: ir.Value) -> Index:
        """Tells how many of the threads in `ballot` come before this one."""
        before = self.invoke("llvm.nvvm.read.ptx.sreg.lanemask.lt", _WORD)
        return self.ones(self.and_(ballot, before))

    def in_block(self) -> tuple[Index, Index]:
        """Gives the number of this thread's block, and its own number there."""
        return self._register("ctaid.x"), self._register("tid.x")

    def shared(self, size: int, dtype: np.dtype) -> Memory:
        """Claims the memory that the threads of a block have in common."""
        kind = ir.ArrayType(scalar_type(dtype), size)
        array = ir.GlobalVariable(self.module, kind, "tile", _SHARED)
        array.linkage, array.initializer = "internal", kind(ir.Undefined)
        return Memory(self, array, dtype)

    def barrier(self) -> None:
        """Waits for every thread of the block, and makes their writes visible."""
        self.invoke("llvm.nvvm.barrier0", ir.VoidType())

    def leads(self) -> ir.Value:
        return self._register("laneid").equals(0)

    def broadcast(self, value: Index) -> Index:
        """Gives every thread the value of the one that `leads`."""
        args = _WHOLE_WARP, self.trunc(value.value, _WORD), _WORD(0), _WORD(WARP - 1)
        return self._index(self.invoke("llvm.nvvm.shfl.sync.idx.i32", _WORD, *args))

    def fetch_add(self, address: ir.Value, amount: Index) -> Index:
        """Adds to a 32-bit counter that all threads share, and gives what it held."""
        word = self.trunc(raw(amount), _WORD)
        return self._index(self.atomic_rmw("add", address, word, "monotonic"))

    def ptx(self) -> str:
        self.ret_void()
        for function in self.module.functions:
            if not function.is_declaration:
                set.add(function.attributes, _FLUSH)  # llvmlite's own `add` refuses this one
        return _TARGET.assembly(self.module)

    def _register(self, name: str) -> Index:
        return self._index(self.invoke(f"llvm.nvvm.read.ptx.sreg.{name}", _WORD))

    def _index(self, word: ir.Value) -> Index:
        return Index(self, self.zext(word, INDEX))
