"""The memory of whole processes on large inputs, beside that of a process that needs no more."""

import os
import sys
import tempfile
from pathlib import Path

from timing import print_table, whole_process

STATES = 100_000
SWEEP = f"""
import sweepax
model = {{"name": "lorenz96", "indices": {{"i": {STATES}}}}}
data = sweepax.run({{"model": model, "analysis": {{"kind": "final", "t_end": 2}}}})
"""
TABLE = """
import contextlib, sweepax
tables = {{"rain": {{"file": {!r}, "x": "t", "y": "y"}}}}
model = {{"equations": {{"x": "rain(t)"}}, "initial": {{"x": 0}}, "tables": tables}}
with contextlib.suppress(sweepax.InputError):
    sweepax.run({{"model": model, "analysis": {{"kind": "final", "t_end": 1}}}})
"""
WRITE = """
import numpy, pandas
table = pandas.DataFrame({{"t": numpy.arange(5_000_000), "y": 1.5}})
table.to_csv({0!r} + "/t.csv", index=False), table.to_parquet({0!r} + "/t.parquet")
"""


def python(script):
    """Everything runs in a child, since a child's peak starts from its parent's size."""
    return whole_process(sys.executable, "-c", script)


def compare(title, scripts):
    measured = {name: python(script) for name, script in scripts.items()}
    first = next(iter(measured.values()))[1]
    rows = [
        [name, f"{seconds:.1f}", f"{peak / 1e6:.0f}", f"{peak / first:.1f}"]
        for name, (seconds, peak) in measured.items()
    ]
    print_table(title, ["", "seconds", "peak MB", "over the first's"], rows)


def main(folder):
    scripts = {"the sweep": SWEEP, "and inspect": SWEEP + "sweepax.inspect(data)"}
    picture = f"sweepax.plot(sweepax.inspect(data), {str(folder / 'x.png')!r})"
    compare(f"Lorenz-96 with {STATES:,} states", scripts | {"and its picture": SWEEP + picture})
    python(WRITE.format(str(folder)))
    names = {"no such file": "none.csv", "CSV": "t.csv", "Parquet": "t.parquet"}
    scripts = {name: TABLE.format(str(folder / file)) for name, file in names.items()}
    compare("Refusing a table of 5,000,000 rows", scripts)


if __name__ == "__main__":
    os.environ["JAX_PLATFORMS"] = "cpu"
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
