"""Limits set by `ulimit`, and by cgroups, whose files are laid out here as Linux has them."""

import os
import subprocess
import sys

import pytest
from helpers import decay, plain_environment, run

from sweepax import InputError
from sweepax.running.backends import Options
from sweepax.running.plan import make_plan

LIMITED = """
import re, resource, sys, sweepax, sweepax.api
kind, field, spare = getattr(resource, sys.argv[1]), sys.argv[2], int(sys.argv[3])
mapped = int(re.search(field + r":\\s*(\\d+)", open("/proc/self/status").read())[1])
resource.setrlimit(kind, (1024 * mapped + spare * 2**20,) * 2)
for points in (400000, 100):
    sizes = {"k": points, "x_init": 1000}
    axes = {name: {"start": 1, "stop": 2, "num": n} for name, n in sizes.items()}
    model = {"equations": {"x": "-k*x"}, "initial": {"x": 1}, "parameters": {"k": 1}}
    spec = {"model": model, "sweep": axes, "analysis": {"kind": "final", "t_end": 1}}
    try:
        print(sweepax.run(spec, progress=False).x.size)
    except sweepax.InputError as error:
        print(error)
"""
VERSION_2 = {
    "cgroup": "0::/job/step",
    "mountinfo": "1 0 0:1 / {0}/v\\0402 rw shared:4 - cgroup2 cgroup2 rw",
    "v 2/job/memory.max": "1000000000",
    "v 2/job/cpu.max": "250000 100000",
    "v 2/job/step/memory.max": "max",
    "v 2/job/step/cpu.max": "max 100000",
}
VERSION_1 = {
    "cgroup": "4:memory:/docker/a/b\n2:cpu,cpuacct:/docker/a/b\n0::/",
    "mountinfo": "1 0 0:1 /docker/a {0}/m rw - cgroup cgroup rw,memory\n"
    "2 0 0:2 /docker/a {0}/c rw - cgroup cgroup rw,cpu,cpuacct",
    "m/memory.limit_in_bytes": "1000000000",
    "m/b/memory.limit_in_bytes": "9223372036854771712",
    "c/cpu.cfs_quota_us": "300000",
    "c/cpu.cfs_period_us": "100000",
    "c/b/cpu.cfs_quota_us": "-1",
    "c/b/cpu.cfs_period_us": "100000",
}
CPUSET = VERSION_2 | {"v 2/job/cpu.max": "max 1000", "v 2/job/cpuset.cpus.effective": "0,4-5"}


@pytest.mark.parametrize("tree", [VERSION_1, VERSION_2, CPUSET])
def test_the_tightest_cgroup_sets_workers_and_memory(tree, tmp_path, monkeypatch):
    for name, text in tree.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text.format(tmp_path) + "\n")
    monkeypatch.setattr("sweepax.running.resources.PROC", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    assert Options("simd").threads(make_plan(decay())) == 3
    spec = decay(50000)
    spec["sweep"]["x_init"] = list(range(1000))
    with pytest.raises(InputError, match="memory that this process's cgroup leaves"):
        run(spec)


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
@pytest.mark.parametrize("limit", ["RLIMIT_AS VmSize -v", "RLIMIT_DATA VmData -d"])
def test_under_a_ulimit_a_run_works_or_is_refused(limit):
    *names, flag = limit.split()

    def lines(spare):
        command = [sys.executable, "-c", LIMITED, *names, str(spare)]
        options = {"env": plain_environment(), "text": True, "timeout": 120}
        return subprocess.check_output(command, **options).splitlines()

    large, small = lines(600 + 32 * len(os.sched_getaffinity(0)))
    assert f"that ulimit {flag} leaves. Give a store" in large
    assert small == "100000"
    assert all("Raise the limit" in line for line in lines(100)[:2])
