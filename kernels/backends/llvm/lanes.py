"""Makes LLVM's values behave like numbers, and builds functions from them.

`Lanes` is a vector, and a `Cell` is one in memory. `Index` and `Memory` are the whole numbers and
flat arrays of compiled loops. A module holds one copy of an `outlined` function, however often it
is used.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import cache, lru_cache, wraps
from typing import Any

import numpy as np
from llvmlite import ir
from numpy.typing import DTypeLike

BOOL, F64, I64, U64 = map(np.dtype, ("bool", "float64", "int64", "uint64"))
INDEX = ir.IntType(64)
ADDRESS = ir.IntType(8).as_pointer()


class Unsupported(Exception):
    """The program uses something that has no lowering."""


def scalar_type(dtype: np.dtype) -> ir.Type:
    if dtype.kind in "biu":
        return ir.IntType(1 if dtype == BOOL else 8 * dtype.itemsize)
    if dtype in (np.float32, np.float64):
        return ir.DoubleType() if dtype == F64 else ir.FloatType()
    raise Unsupported(f"values of type {dtype}")


# llvmlite keeps the text of each of its objects, so sharing them halves the time to print a module.
@cache
def _vector_type(dtype: np.dtype, width: int) -> ir.Type:
    return ir.VectorType(scalar_type(dtype), width)


@lru_cache(4096)
def _constant(bits: bytes, dtype: np.dtype, width: int) -> ir.Value:
    number = scalar_type(dtype)(np.frombuffer(bits, dtype).item())
    return ir.Constant(_vector_type(dtype, width), [number] * width)


class Builder(ir.IRBuilder):
    """Writes one function whose values are `width` lanes wide."""

    # Taken with a program's own sums and products. None may assume away NaN or inf.
    liberties: tuple[str, ...] = ("contract",)
    flushes_float64 = True  # whether its denormals count as zero
    slow_float64 = False  # whether float32's functions should do without it
    on_host = True  # so its code can read this process's memory
    workspace: Any = None  # where large arrays lie, if there can be any

    def __init__(self, function: ir.Function, width: int) -> None:
        entry, body = function.append_basic_block(), function.append_basic_block()
        super().__init__(body)
        self.width = width
        self._entry = ir.IRBuilder(entry)
        self._entry.position_before(self._entry.branch(body))

    @property
    def outlined(self) -> dict[Any, Any]:
        """Holds the functions that the whole module shares."""
        return self.module.__dict__.setdefault("outlined", {})

    def vector_type(self, dtype: np.dtype) -> ir.Type:
        return _vector_type(dtype, self.width)

    def constant(self, value: Any, dtype: DTypeLike) -> Lanes:
        dtype = np.dtype(dtype)
        bits = np.asarray(value).astype(dtype).tobytes()
        return Lanes(self, _constant(bits, dtype, self.width), dtype)

    def splat(self, scalar: ir.Value, dtype: np.dtype) -> Lanes:
        blank = self.vector_type(dtype)(ir.Undefined)
        first = self.insert_element(blank, scalar, INDEX(0))
        zeros = ir.VectorType(ir.IntType(32), self.width)(None)
        return Lanes(self, self.shuffle_vector(first, blank, zeros), dtype)

    def vector_of(self, scalars: Iterable[ir.Value], dtype: np.dtype) -> Lanes:
        vector = self.vector_type(dtype)(ir.Undefined)
        for lane, scalar in enumerate(scalars):
            vector = self.insert_element(vector, scalar, INDEX(lane))
        return Lanes(self, vector, dtype)

    def local(self, kind: ir.Type) -> ir.Value:
        """Claims stack space, in the entry block, or LLVM would not move it to registers."""
        return self._entry.alloca(kind)

    def invoke(self, name: str, returns: ir.Type, *args: ir.Value) -> ir.Value:
        """Calls an intrinsic."""
        if name not in self.module.globals:
            ir.Function(self.module, ir.FunctionType(returns, [a.type for a in args]), name)
        return self.call(self.module.globals[name], args)

    @contextmanager
    def repeat(self) -> Iterator[Callable[[ir.Value], None]]:
        """Loops over the body, which gets a function that leaves the loop on a true argument."""
        head, after = self.append_basic_block(), self.append_basic_block()

        def leave_if(condition: ir.Value) -> None:
            onward = self.append_basic_block()
            self.cbranch(condition, after, onward)
            self.position_at_end(onward)

        self.branch(head)
        self.position_at_end(head)
        yield leave_if
        self.branch(head)
        self.position_at_end(after)

    @contextmanager
    def count(self, stop: ir.Value, stride: int = 1) -> Iterator[ir.Value]:
        counter = self.local(INDEX)
        self.store(INDEX(0), counter)
        with self.repeat() as leave_if:
            index = self.load(counter)
            leave_if(self.icmp_signed(">=", index, stop))
            yield index
            self.store(self.add(index, INDEX(stride)), counter)


def _arithmetic(floats: str, signed: str, unsigned: str = "", swap: bool = False) -> Any:
    def operate(self: Lanes, other: Any, loosely: bool = False) -> Lanes:
        a, b = (self.like(other), self) if swap else (self, self.like(other))
        name = {"f": floats, "i": signed}.get(self.dtype.kind, unsigned or signed)
        result = getattr(self.builder, name)(a.value, b.value)
        result.flags.extend(self.builder.liberties if loosely and self.dtype.kind == "f" else ())
        return self.holding(result)

    return operate


def _comparison(symbol: str) -> Any:
    def compare(self: Lanes, other: Any) -> Lanes:
        floats = "fcmp_unordered" if symbol == "!=" else "fcmp_ordered"
        name = {"f": floats, "i": "icmp_signed"}.get(self.dtype.kind, "icmp_unsigned")
        result = getattr(self.builder, name)(symbol, self.value, self.like(other).value)
        return Lanes(self.builder, result, BOOL)

    return compare


class Lanes:
    """Holds a number a lane. Operators emit strict IEEE arithmetic, and take Python numbers too."""

    def __init__(self, builder: Builder, value: ir.Value, dtype: np.dtype) -> None:
        self.builder, self.value, self.dtype = builder, value, dtype

    add = __add__ = __radd__ = _arithmetic("fadd", "add")
    sub = __sub__ = _arithmetic("fsub", "sub")
    mul = __mul__ = __rmul__ = _arithmetic("fmul", "mul")
    __rsub__ = _arithmetic("fsub", "sub", swap=True)
    __truediv__ = _arithmetic("fdiv", "sdiv", "udiv")
    __rtruediv__ = _arithmetic("fdiv", "sdiv", "udiv", swap=True)
    __mod__ = _arithmetic("", "srem", "urem")
    __and__, __or__, __xor__ = (_arithmetic("", name) for name in ("and_", "or_", "xor"))
    __lshift__, __rshift__ = _arithmetic("", "shl"), _arithmetic("", "ashr", "lshr")
    __lt__, __le__, __gt__, __ge__ = map(_comparison, ("<", "<=", ">", ">="))
    equals, differs = _comparison("=="), _comparison("!=")

    def __neg__(self) -> Lanes:
        return self.holding(self.builder.fneg(self.value)) if self.dtype.kind == "f" else 0 - self

    def __invert__(self) -> Lanes:
        return self ^ -1

    def __abs__(self) -> Lanes:
        return self.intrinsic("fabs") if self.dtype.kind == "f" else (self < 0).where(-self, self)

    def holding(self, value: ir.Value) -> Lanes:
        return Lanes(self.builder, value, self.dtype)

    def like(self, other: Any) -> Lanes:
        return other if isinstance(other, Lanes) else self.builder.constant(other, self.dtype)

    def where(self, a: Any, b: Any) -> Lanes:
        """Gives `a` in the lanes where this is true, and `b` in the rest."""
        model = a if isinstance(a, Lanes) else b
        chosen = self.builder.select(self.value, model.like(a).value, model.like(b).value)
        return model.holding(chosen)

    def any(self) -> ir.Value:
        packed = self.builder.bitcast(self.value, ir.IntType(self.builder.width))
        return self.builder.icmp_unsigned("!=", packed, packed.type(0))

    def intrinsic(self, name: str, *others: Any) -> Lanes:
        args = [x.value for x in (self, *map(self.like, others))]
        name = f"llvm.{name}.v{self.builder.width}f{8 * self.dtype.itemsize}"
        return self.holding(self.builder.invoke(name, args[0].type, *args))

    def view(self, dtype: DTypeLike) -> Lanes:
        dtype = np.dtype(dtype)
        if dtype.itemsize != self.dtype.itemsize:
            raise Unsupported("a bit cast that changes size")
        bits = self.builder.bitcast(self.value, self.builder.vector_type(dtype))
        return Lanes(self.builder, bits, dtype)

    def astype(self, dtype: DTypeLike) -> Lanes:
        dtype = np.dtype(dtype)
        if dtype == self.dtype:
            return self
        kind = self.builder.vector_type(dtype)
        if dtype == BOOL:
            return self.differs(0)
        if self.dtype.kind == "f" and dtype.kind != "f":
            return self._saturate(dtype)
        signed, narrows = self.dtype.kind == "i", dtype.itemsize < self.dtype.itemsize
        if self.dtype.kind == "f":
            cast = "fptrunc" if narrows else "fpext"
        elif dtype.kind == "f":
            cast = "sitofp" if signed else "uitofp"
        else:
            cast = "trunc" if narrows else "sext" if signed else "zext"
        result = getattr(self.builder, cast)(self.value, kind)
        return Lanes(self.builder, result, dtype)

    def _saturate(self, dtype: np.dtype) -> Lanes:
        """Casts floats to integers as XLA does. LLVM's saturating cast goes lane by lane."""
        limits, builder = np.iinfo(dtype), self.builder
        cast = builder.fptosi if dtype.kind == "i" else builder.fptoui
        result = Lanes(builder, cast(self.value, builder.vector_type(dtype)), dtype)
        result = (self < float(limits.max)).where(result, limits.max)
        result = (self > float(limits.min)).where(result, limits.min)
        return self.equals(self).where(result, 0)


def stored(dtype: np.dtype) -> np.dtype:
    """Gives the type that a value has in memory, where a truth value takes a byte."""
    return np.dtype("uint8") if dtype == BOOL else dtype


class Cell:
    """Holds a vector in memory, to be read and written whole or a lane at a time."""

    def __init__(self, builder: Builder, dtype: np.dtype, address: ir.Value | None = None) -> None:
        self.builder, self.dtype = builder, dtype
        kind = builder.vector_type(stored(dtype))
        self._align = None if address is None else dtype.itemsize
        self._address = (
            builder.local(kind)
            if address is None
            else builder.bitcast(address, kind.as_pointer(address.type.addrspace))
        )

    @classmethod
    def of(cls, lanes: Lanes) -> Cell:
        cell = cls(lanes.builder, lanes.dtype)
        cell.set(lanes)
        return cell

    def get(self) -> Lanes:
        value = self.builder.load(self._address, align=self._align)
        return Lanes(self.builder, value, stored(self.dtype)).astype(self.dtype)

    def set(self, lanes: Lanes, where: Lanes | None = None) -> None:
        lanes = lanes if where is None else where.where(lanes, self.get())
        self.builder.store(lanes.astype(stored(self.dtype)).value, self._address, align=self._align)

    def lane(self, index: ir.Value) -> ir.Value:
        """Gives the address of one lane."""
        first = self.builder.bitcast(self._address, scalar_type(stored(self.dtype)).as_pointer())
        return self.builder.gep(first, [index])


def _operator(name: str, *leading: str, swap: bool = False) -> Any:
    def operate(self: Index, other: Index | int) -> Any:
        a, b = self.value, raw(other)
        result = getattr(self.builder, name)(*leading, *((b, a) if swap else (a, b)))
        return result if leading else Index(self.builder, result)

    return operate


class Index:
    """Holds a signed 64-bit number. A comparison gives LLVM's own truth value, to branch on."""

    def __init__(self, builder: Builder, value: ir.Value) -> None:
        self.builder, self.value = builder, value

    __add__ = __radd__ = _operator("add")
    __mul__ = __rmul__ = _operator("mul")
    __sub__, __rsub__ = _operator("sub"), _operator("sub", swap=True)
    __floordiv__, __mod__ = _operator("udiv"), _operator("urem")  # of numbers that aren't negative
    __lt__, __ge__, equals = (_operator("icmp_signed", symbol) for symbol in ("<", ">=", "=="))

    def at_most(self, other: Index | int) -> Index:
        return Index(self.builder, self.builder.select(self < other, self.value, raw(other)))

    def at_least(self, other: Index | int) -> Index:
        return Index(self.builder, self.builder.select(self < other, raw(other), self.value))

    def lanes(self, dtype: DTypeLike = U64) -> Lanes:
        """Gives this number in every lane."""
        return self.builder.splat(self.value, U64).astype(dtype)

    def onwards(self) -> Lanes:
        """Gives this number in the first lane, and counting up."""
        steps = self.builder.vector_type(U64)(list(range(self.builder.width)))
        return self.lanes() + Lanes(self.builder, steps, U64)


def raw(index: Index | int) -> ir.Value:
    return index.value if isinstance(index, Index) else INDEX(int(index))


class Variable:
    """Holds an `Index` that branches and loops may change."""

    def __init__(self, builder: Builder, value: Index | int) -> None:
        self.builder, self._address = builder, builder.local(INDEX)
        self.set(value)

    def get(self) -> Index:
        return Index(self.builder, self.builder.load(self._address))

    def set(self, value: Index | int) -> None:
        self.builder.store(raw(value), self._address)


@contextmanager
def span(
    builder: Builder, start: Index | int, stop: Index | int, stride: int = 1
) -> Iterator[Index]:
    with builder.count(builder.sub(raw(stop), raw(start)), stride) as offset:
        yield Index(builder, offset) + start


class Memory:
    """Holds a flat array. Its whole numbers are read as unsigned."""

    def __init__(self, builder: Builder, address: ir.Value, dtype: DTypeLike) -> None:
        self.builder, self.dtype = builder, np.dtype(dtype)
        space = address.type.addrspace
        self.address = builder.bitcast(address, scalar_type(self.dtype).as_pointer(space))

    @classmethod
    def holding(cls, builder: Builder, values: np.ndarray) -> Memory:
        kind = ir.ArrayType(scalar_type(values.dtype), values.size)
        table = ir.GlobalVariable(builder.module, kind, builder.module.get_unique_name("table"))
        table.initializer, table.global_constant = kind(values.ravel().tolist()), True
        table.linkage = "private"
        return cls(builder, table, values.dtype)

    def __add__(self, offset: Index | int) -> Memory:
        return Memory(self.builder, self.builder.gep(self.address, [raw(offset)]), self.dtype)

    def __getitem__(self, at: Index | int) -> Index:
        return Index(self.builder, self.builder.zext(self.builder.load((self + at).address), INDEX))

    def __setitem__(self, at: Index | int, value: Index | int) -> None:
        narrowed = self.builder.trunc(raw(value), scalar_type(self.dtype))
        self.builder.store(narrowed, (self + at).address)

    def splat(self, at: Index | int) -> Lanes:
        return self.builder.splat(self.builder.load((self + at).address), self.dtype)

    def vector(self, at: Index | int) -> Cell:
        return Cell(self.builder, self.dtype, (self + at).address)


@contextmanager
def with_width(builder: Builder, width: int) -> Iterator[None]:
    outer, builder.width = builder.width, width
    yield
    builder.width = outer


def first(lanes: Lanes) -> Index:
    return Index(lanes.builder, lanes.builder.extract_element(lanes.value, INDEX(0)))


def private(builder: Builder, kind: ir.FunctionType, name: str) -> Builder:
    """Begins a new function in the same module, which won't be inlined, and gives its builder."""
    number = len(builder.module.globals)  # llvmlite would add a dot, which PTX doesn't allow
    function = ir.Function(builder.module, kind, f"{name}_{number}")
    function.attributes.add("noinline")
    return type(builder)(function, builder.width)


def outlined(rule: Callable[[Lanes], Lanes]) -> Callable[[Lanes], Lanes]:
    """Compiles a long `rule` once for a module. Its result must have the type of its argument."""

    @wraps(rule)
    def call(x: Lanes) -> Lanes:
        compiled, kind = x.builder.outlined, x.value.type
        if (key := (rule, kind)) not in compiled:
            b = private(x.builder, ir.FunctionType(kind, [kind]), f"sweepax_{rule.__name__}")
            b.ret(rule(Lanes(b, b.function.args[0], x.dtype)).value)
            compiled[key] = b.function
        return x.holding(x.builder.call(compiled[key], [x.value]))

    return call


def seldom(rule: Callable[[Lanes], Lanes]) -> Callable[[Lanes], Lanes]:
    """Outlines a rule for one lane, and calls it for each: slow to run, but quick to compile."""
    scalar = outlined(rule)

    def call(x: Lanes) -> Lanes:
        b, cell = x.builder, Cell.of(x)
        with b.count(INDEX(b.width)) as lane, with_width(b, 1):
            one = Cell(b, x.dtype, cell.lane(lane))
            one.set(scalar(one.get()))
        return cell.get()

    return call
