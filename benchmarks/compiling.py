"""Seconds from a spec to a compiled kernel, for rings of states, and for rings with delays."""

import time

from timing import pin_to_one_core, print_table


def ring(size):
    equations = {
        f"x{i}": f"k/(1 + exp(x{(i - 1) % size} - {i % 3})) - x{i}*exp(-x{(i + 1) % size}^2/9)"
        for i in range(size)
    }
    model = {"parameters": {"k": 1}, "equations": equations, "initial": dict.fromkeys(equations, 0)}
    return {"model": model, "sweep": {"k": [1, 2]}, "analysis": {"kind": "final", "t_end": 1}}


def delayed_ring(size):
    equations = {
        f"x{i}": f"k*tanh(delay(x{(i + 1) % size}, {1 + i / 8})) - x{i}" for i in range(size)
    }
    spec = ring(size)
    return spec | {"model": spec["model"] | {"equations": equations}}


def seconds(size, backend, model=ring):
    from sweepax.running.backends import Options
    from sweepax.running.plan import make_plan

    began = time.perf_counter()
    Options(backend).compile(make_plan(model(size)), 64)
    return f"{time.perf_counter() - began:.1f}"


if __name__ == "__main__":
    pin_to_one_core()
    seconds(2, "simd")  # imports
    sizes = [10, 20, 40, 80, 160]
    rows = [["simd", *(seconds(size, "simd") for size in sizes)]]
    rows.append(["xla", *(seconds(size, "xla") if size <= 40 else "" for size in sizes)])
    print_table("Seconds to compile, with tsit5", ["states", *map(str, sizes)], rows)
    sizes = [1, 10, 30]
    times = [seconds(size, "simd", delayed_ring) for size in sizes]
    rows = [
        ["seconds", *times],
        ["over one delay's", *(f"{float(x) / float(times[0]):.1f}" for x in times)],
    ]
    print_table("Compiling a ring with a delay for each state", ["delays", *map(str, sizes)], rows)
