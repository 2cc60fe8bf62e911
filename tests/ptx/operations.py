"""The opcodes that compute a value from others. One that isn't listed is refused."""

import operator
from functools import cache, partial, reduce

import numpy as np
from llvmlite import ir

from ptx import Fault
from sweepax.kernels.backends.llvm.lanes import ADDRESS, INDEX, Builder, Index, Memory, span
from sweepax.kernels.backends.simd.machine import Machine

TYPES = {
    "pred": np.dtype(bool),
    **{f"f{bits}": np.dtype(f"f{bits // 8}") for bits in (32, 64)},
    **{
        f"{letter}{bits}": np.dtype(f"{kind}{bits // 8}")
        for letter, kind in zip("bus", "uui", strict=True)
        for bits in (8, 16, 32, 64)
    },
}
U32, BOOL = TYPES["u32"], TYPES["pred"]


@cache
def _fma_loop(dtype):
    """NumPy has no a·b + c with one rounding, which the elementary functions rely on."""
    kind = ir.FunctionType(ir.VoidType(), [ADDRESS, INDEX])
    b = Builder(ir.Function(ir.Module(), kind, "fused"), 1)
    memory = Memory(b, b.function.args[0], dtype)
    with span(b, 0, Index(b, b.function.args[1]), 3) as at:
        x, y, z = (memory.vector(at + k) for k in range(3))
        x.set(x.get().intrinsic("fma", y.get(), z.get()))
    b.ret_void()
    return Machine.host().compile(b.module, "fused")


def _fma(a, b, c):
    rows = np.empty((len(a), 3), a.dtype)
    rows[:, 0], rows[:, 1], rows[:, 2] = a, b, c
    _fma_loop(a.dtype)(rows, rows.size)
    return rows[:, 0]


def _extreme(choose, zeros, a, b):
    """Of floats, a NaN is passed over, and -0 is less than 0."""
    bits = f"u{a.itemsize}"
    return np.where(a == b, zeros(a.view(bits), b.view(bits)).view(a.dtype), choose(a, b))


def _quotient(a, b):
    return (a - np.fmod(a, b)) // b  # towards zero


def _high_product(a, b):
    return np.array(
        [x * y >> 8 * a.itemsize for x, y in zip(a.tolist(), b.tolist(), strict=True)], a.dtype
    )


def _shift(function, x, by):
    """NumPy too gives all zeros, or all signs, for a shift by the width or more."""
    return function(x, np.minimum(by, 8 * x.itemsize).astype(x.dtype))


def _field(x, start, length):
    above = (8 * x.itemsize - np.minimum(start + length, 8 * x.itemsize)).astype(x.dtype)
    return x << above >> above + start.astype(x.dtype)


def _funnel(left, low, high, by):
    both, by = high.astype("u8") << 32 | low, by & 31
    return (both << by >> 32 if left else both >> by).astype(U32)


def _to_integer(rounding, dtype, x):
    limits, x = np.iinfo(dtype), rounding(np.nan_to_num(x))
    result = np.where(x >= float(limits.max), dtype.type(limits.max), x.astype(dtype))
    return np.where(x <= float(limits.min), dtype.type(limits.min), result)


def _unordered(compare, a, b):
    return compare(a, b) | np.isnan(a) | np.isnan(b)


def _flushed(x):
    return x * (np.abs(x) >= np.float32(2.0**-126)) if x.dtype == np.float32 else x


_BITS = {"and": np.bitwise_and, "or": np.bitwise_or, "xor": np.bitwise_xor, "not": np.invert}
_SIGNS = {"neg": np.negative, "abs": np.abs, "mov": np.asarray}
# Without `.rn` a GPU may fuse a product with a sum, which changes the last bit.
_FLOATS = {
    **_SIGNS,
    **dict.fromkeys(("add", "add.rn"), np.add),
    **dict.fromkeys(("sub", "sub.rn"), np.subtract),
    **dict.fromkeys(("mul", "mul.rn"), np.multiply),
    "fma.rn": _fma,
    "div.rn": np.divide,
    "rcp.rn": np.reciprocal,
    "sqrt.rn": np.sqrt,
    "min": partial(_extreme, np.fmin, np.bitwise_or),
    "max": partial(_extreme, np.fmax, np.bitwise_and),
    "copysign": lambda sign, size: np.copysign(size, sign),
}
_INTEGERS = {
    **_SIGNS,
    **_BITS,
    "add": np.add,
    "sub": np.subtract,
    "mul.lo": np.multiply,
    "mul.hi": _high_product,
    "mad.lo": lambda a, b, c: a * b + c,
    "div": _quotient,
    "rem": np.fmod,
    "min": np.minimum,
    "max": np.maximum,
    "cvta.local": np.asarray,  # here every space has its own part of one range of addresses
    "cvta.to.local": np.asarray,
    "shf.l.wrap": partial(_funnel, True),
    "shf.r.wrap": partial(_funnel, False),
}
_ORDER = {name: getattr(operator, name) for name in ("eq", "ne", "lt", "le", "gt", "ge")}
_FLOAT_ORDER = {
    **_ORDER,
    **{f"{name}u": partial(_unordered, compare) for name, compare in _ORDER.items()},
    "ne": lambda a, b: (a < b) | (a > b),
    "num": lambda a, b: ~(np.isnan(a) | np.isnan(b)),
    "nan": lambda a, b: np.isnan(a) | np.isnan(b),
}
_ROUNDINGS = {"rni": np.rint, "rzi": np.trunc, "rmi": np.floor, "rpi": np.ceil}


def operation(opcode):
    """A function of arrays, and the types of its result and its arguments."""
    words = [word for word in opcode.split(".") if word != "ftz"]
    try:
        function, types = _conversion(*words[1:]) if words[0] == "cvt" else _arithmetic(*words)
    except KeyError:
        raise Fault(f"unknown opcode {opcode}") from None
    if ".ftz" in opcode:
        return lambda *args: _flushed(function(*map(_flushed, args))), types
    return function, types


def _arithmetic(*words):
    name, dtype = ".".join(words[:-1]), TYPES[words[-1]]
    if words[0] == "setp":
        order = _FLOAT_ORDER if dtype.kind == "f" else _ORDER
        return order[name.removeprefix("setp.")], [BOOL, dtype, dtype]
    if name == "selp":
        return lambda a, b, which: np.where(which, a, b), [dtype, dtype, dtype, BOOL]
    if dtype.kind == "f":
        return _FLOATS[name], [dtype] * 4
    if name in ("mul.wide", "mad.wide"):
        wide = np.dtype(f"{dtype.kind}{2 * dtype.itemsize}")
        return lambda a, b, *c: reduce(np.add, c, a.astype(wide) * b), [wide, dtype, dtype, wide]
    mixed = {
        "shl": (partial(_shift, np.left_shift), [dtype, dtype, U32]),
        "shr": (partial(_shift, np.right_shift), [dtype, dtype, U32]),
        "bfe": (_field, [dtype, dtype, U32, U32]),
        "popc": (np.bitwise_count, [U32, dtype]),
    }
    return mixed.get(name) or (_INTEGERS[name], [dtype] * 4)


def _conversion(*words):
    mode, (new, old) = ".".join(words[:-2]), (TYPES[word] for word in words[-2:])
    if old.kind == "f" and new.kind != "f":
        return partial(_to_integer, _ROUNDINGS[mode], new), [new, old]
    plain = dict.fromkeys(("", "rn"), lambda x: x.astype(new))
    return (plain | _ROUNDINGS)[mode], [new, old]
