"""The code of one GPU thread, and how it becomes PTX."""

from llvmlite import ir

from sweepax.kernels.backends.llvm.lanes import INDEX, Builder
from sweepax.kernels.backends.llvm.scalars import Index, raw
from sweepax.kernels.backends.llvm.target import Target

WARP = 32  # threads
GLOBAL = 1  # the address space of buffers

# The driver compiles PTX for the GPU at hand, so an old dialect serves the most GPUs and drivers.
_TARGET = Target("nvptx64-nvidia-cuda", "sm_52", "+ptx70")
_FLUSH = '"denormal-fp-math-f32"="preserve-sign,preserve-sign"'
_WORD = ir.IntType(32)
_WHOLE_WARP = _WORD(-1)


class Thread(Builder):
    """Writes a kernel. Every thread of a warp must reach each `ballot` and `broadcast`."""

    flushes_float64, slow_float64 = False, True

    @classmethod
    def kernel(cls, name: str, buffers: int, registers: int | None = None) -> "Thread":
        """With a limit on `registers`, more threads fit a GPU, but each may have to spill."""
        kind = ir.FunctionType(ir.VoidType(), [ir.IntType(8).as_pointer(GLOBAL)] * buffers)
        function = ir.Function(ir.Module(), kind, name)
        function.calling_convention = "ptx_kernel"
        if registers:
            limit = [function, "maxnreg", _WORD(registers)]
            function.module.add_named_metadata("nvvm.annotations", limit)
        return cls(function, 1)

    def number(self) -> Index:
        """Among all the threads of the launch."""
        return self._register("ctaid.x") * self._register("ntid.x") + self._register("tid.x")

    def launched(self) -> Index:
        """How many threads the launch has."""
        return self._register("nctaid.x") * self._register("ntid.x")

    def ballot(self, condition: ir.Value) -> ir.Value:
        """A bit for each thread of the warp, set where `condition` holds."""
        return self.invoke("llvm.nvvm.vote.ballot.sync", _WORD, _WHOLE_WARP, condition)

    def ones(self, ballot: ir.Value) -> Index:
        return self._index(self.ctpop(ballot))

    def rank(self, ballot: ir.Value) -> Index:
        """How many of the threads in `ballot` come before this one."""
        before = self.invoke("llvm.nvvm.read.ptx.sreg.lanemask.lt", _WORD)
        return self.ones(self.and_(ballot, before))

    def leads(self) -> ir.Value:
        return self._register("laneid").equals(0)

    def broadcast(self, value: Index) -> Index:
        """What the thread that `leads` has."""
        args = _WHOLE_WARP, self.trunc(value.value, _WORD), _WORD(0), _WORD(WARP - 1)
        return self._index(self.invoke("llvm.nvvm.shfl.sync.idx.i32", _WORD, *args))

    def fetch_add(self, address: ir.Value, amount: Index) -> Index:
        """Add to a 32-bit counter that all threads share. Returns what it held."""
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
