"""Random numbers that are a function of a key and a counter, and of nothing else.

The generator is Threefry-2x32 (Salmon, Moraes, Dror and Shaw, 2011). It needs no 64-bit integer,
so both types of float draw the same numbers. Each function takes NumPy or JAX arrays.
"""

import math
import zlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sweepax.kernels.system import polynomial

Words = tuple[Any, Any]
"""64 bits, as two arrays of uint32."""

KEY = ("random.key0", "random.key1")  # in a point

_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_PARITY = np.uint32(0x1BD11BDA)


def threefry(key: Words, counter: Words) -> Words:
    keys = (*key, key[0] ^ key[1] ^ _PARITY)
    with np.errstate(over="ignore"):
        a, b = counter[0] + keys[0], counter[1] + keys[1]
        for done in range(1, 21):
            by = _ROTATIONS[(done - 1) % 8]
            a = a + b
            b = ((b << np.uint32(by)) | (b >> np.uint32(32 - by))) ^ a
            if not done % 4:
                a, b = a + keys[done // 4 % 3], b + keys[(done // 4 + 1) % 3] + np.uint32(done // 4)
    return a, b


def key_of(numbers: Mapping[str, Any]) -> Words:
    """Sums a hash over the names, so that it doesn't matter which of the numbers vary."""
    total: Any = np.uint32(0), np.uint32(0)
    for name, value in numbers.items():
        bits = (np.asarray(value, np.float64) + 0.0).view(np.uint64)  # -0 is 0
        halves = bits.astype(np.uint32), (bits >> np.uint64(32)).astype(np.uint32)
        total = tuple(map(np.add, total, threefry((_word(name), np.uint32(0)), halves)))
    return total


def rekeyed(values: Mapping[str, np.ndarray], run: Any) -> dict[str, np.ndarray]:
    """Gives some points other noise for each `run` but the 0th."""
    if KEY[0] not in values:
        return dict(values)
    run, own = np.asarray(run, np.uint32), (values[KEY[0]], values[KEY[1]])
    words = zip(KEY, own, threefry(own, (run, _word("run"))), strict=True)
    return {**values, **{name: np.where(run == 0, old, new) for name, old, new in words}}


def stream(point: Mapping[str, Any], purpose: str, shape: tuple[int, ...] = ()) -> Words:
    """Gives a point's key for one purpose. With a `shape`, each element has its own."""
    first, second = point[KEY[0]] ^ _word(purpose), point[KEY[1]]
    if not shape:
        return first, second
    if isinstance(second, np.ndarray):  # of many points
        first, second = (x.reshape(-1, *[1] * len(shape)) for x in (first, second))
        return first, second + np.arange(math.prod(shape), dtype=np.uint32).reshape(shape)
    return first, second + lax.iota(np.uint32, math.prod(shape)).reshape(shape)


def counter(first: Any, second: Any = 0) -> Words:
    return tuple(_module(x).asarray(x).astype(np.uint32) for x in (first, second))


def uniforms(key: Words, count: Words, dtype: Any) -> tuple[Any, Any]:
    """Draws two numbers, between 0 and 1 and never either."""
    first, second = threefry(key, count)
    return _share(first, dtype), _share(second, dtype)


def exponential(uniform: Any) -> Any:
    """Turns a uniform number into an exponential one, whose mean is 1."""
    return 0.5 * _minus_twice_log(uniform)


class Normals(NamedTuple):
    first: Any
    second: Any
    sign: Any  # ±1, by a bit that the others don't use


def normals(key: Words, count: Words, dtype: Any) -> Normals:
    """Draws by the method of Box and Muller (1958)."""
    length, turn = threefry(key, count)
    radius = _module(length).sqrt(_minus_twice_log(_share(length, dtype)))
    sine, cosine = _on_circle((turn >> np.uint32(1)).astype(np.int32).astype(dtype) * 2.0**-31)
    sign = 1 - 2 * (turn & np.uint32(1)).astype(np.int32).astype(dtype)
    return Normals(radius * sine, radius * cosine, sign)


def _share(word: Any, dtype: Any) -> Any:
    share = (word.astype(dtype) + 0.5) * 2.0**-32
    if np.dtype(dtype) == np.float64:
        return share
    return _module(word).minimum(share, 1 - 2.0**-24)


def _minus_twice_log(x: Any) -> Any:
    """Sums the series of atanh to ten digits. Unlike `log`, it has no special case to mind."""
    whole, digits = np.dtype(f"i{x.dtype.itemsize}"), np.finfo(x.dtype).nmant
    doublings = (x.view(whole) - np.asarray(0.5**0.5, x.dtype).view(whole)) >> digits
    rest = (x.view(whole) - (doublings << digits)).view(x.dtype)  # within √2 of 1
    s = (rest - 1) / (rest + 1)
    series = polynomial([-4 / (2 * k + 1) for k in range(6)], s * s)
    return s * series - doublings.astype(x.dtype) * math.log(4)


def _on_circle(turns: Any) -> tuple[Any, Any]:
    """Series for a quarter of the angle, doubled twice. Unlike `sin`, they need no reduction."""
    x = (turns - 0.5) * (math.pi / 2)
    sine, cosine = x * _series(x * x, 1), _series(x * x, 0)
    for _ in range(2):
        sine, cosine = 2 * sine * cosine, (cosine - sine) * (cosine + sine)
    return sine, cosine


def _series(square: Any, lowest: int) -> Any:
    return polynomial([(-1) ** k / math.factorial(2 * k + lowest) for k in range(6)], square)


def _word(text: str) -> np.uint32:
    return np.uint32(zlib.crc32(text.encode()))


def _module(x: Any) -> Any:
    return jnp if isinstance(x, Array) else np
