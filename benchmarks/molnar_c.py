"""Compiles and loads molnar.c, the yardstick for what this processor can do."""

import ctypes
import os
import platform
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from timing import race

SOURCE = Path(__file__).with_name("molnar.c")
X86 = ["-march=native", "-mprefer-vector-width=512"]
FLAGS = ["-O3", "-ffast-math", *(X86 if platform.machine() == "x86_64" else ["-mcpu=native"])]


def build(lanes, points, *tolerances):
    with tempfile.TemporaryDirectory() as folder:
        library = Path(folder, "molnar.so")
        command = [os.environ.get("CC", "cc"), *FLAGS, f"-DLANES={lanes}", "-fPIC", "-shared"]
        subprocess.run([*command, SOURCE, "-o", library, "-lm"], check=True)
        function = ctypes.CDLL(library).steady_states
    array = np.ctypeslib.ndpointer(float, flags="C")
    function.argtypes = [ctypes.c_int64, array, array, *[ctypes.c_double] * 3]

    def run():
        density = np.empty(len(points))
        function(len(points), points, density, *tolerances)
        return density

    return run


def fastest(points, *tolerances):
    """The number of lanes that suits this processor, and a function for the final densities."""
    builds = {lanes: build(lanes, points, *tolerances) for lanes in (4, 8, 16, 32)}
    seconds = race(builds, 7)
    lanes = min(seconds, key=lambda lanes: np.median(seconds[lanes]))
    return lanes, builds[lanes]
