"""Tries `cuda` in a child process before it is chosen by default.

A faulty kernel can hang, or spoil the GPU for its whole process. So the first ones run elsewhere.
"""

import ctypes
import hashlib
import json
import os
import subprocess
import sys
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from threading import Lock
from typing import Any

from sweepax.kernels.devices import Devices

COMMAND = [sys.executable, "-P", "-m", "sweepax.running.cuda_comparison"]
TIMEOUT = 120  # seconds
AGREED = "cuda gives the results of the CPU"  # the child's last line, if it does
NO_GPU = 3  # its exit status if it can't have the GPU, which says nothing of cuda

_PACKAGES = "sweepax jax jaxlib jax-cuda12-plugin jax-cuda13-plugin llvmlite"
_faults: dict[Path, str] = {}
_trying = Lock()


def objection() -> str | None:
    """Says why `cuda` can't be trusted here, and what to do about it."""
    setting = _setting()
    name = hashlib.sha256(json.dumps(setting).encode()).hexdigest()[:16]
    cache = os.getenv("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111 - can't fail
    file = Path(cache, "sweepax", f"cuda-{name}.json")
    with _trying:
        if file not in _faults:
            _faults[file] = _verdict(file, setting)
    if not _faults[file]:
        return None
    found = ", ".join(f"{key} {value}" for key, value in setting.items())
    again = f" Its output is in {file}: delete that to try again." * os.path.exists(file)  # noqa: PTH110
    return (
        f"cuda's trial on this GPU {_faults[file]}, so this sweep runs on the slower xla back end. "
        f"Please report this notice to sweepax's maintainers ({found}).{again}"
    )


def _verdict(file: Path, setting: dict[str, str]) -> str:
    """Says what went wrong, if anything. A file that can't be used costs another trial."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        return str(json.loads(file.read_text(encoding="utf-8"))["fault"])
    fault, output, status = _trial()
    if status != NO_GPU:
        with suppress(OSError):
            file.parent.mkdir(parents=True, exist_ok=True)
            record = {"fault": fault, **setting, "output": output.splitlines()[-200:]}
            file.write_text(json.dumps(record, indent=2), encoding="utf-8")
    return fault


def _trial() -> tuple[str, str, int | None]:
    # This process may hold most of the GPU's memory already, and may have changed its own path.
    changes = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false", "PYTHONPATH": os.pathsep.join(sys.path)}
    pipes: Any = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    try:
        child = subprocess.Popen(COMMAND, env=os.environ | changes, errors="replace", **pipes)
    except OSError as error:
        return f"couldn't start ({error})", "", NO_GPU
    try:
        said, logged = child.communicate(timeout=TIMEOUT)
    except subprocess.TimeoutExpired as late:
        return f"didn't end in {TIMEOUT} s", (late.stderr or b"").decode(errors="replace"), None
    finally:
        _end(child)
    status, last = child.returncode, (said.strip() or logged.strip()).rpartition("\n")[2]
    if status == 0 and last == AGREED:
        return "", logged + said, status
    fault = f"crashed with signal {-status}" if status < 0 else f"failed ({last[:300]})"
    return fault, logged + said, status


def _end(child: subprocess.Popen[str]) -> None:
    child.kill()
    with suppress(subprocess.TimeoutExpired):  # one that is stuck in the driver may never go
        child.communicate(timeout=5)


def _setting() -> dict[str, str]:
    """Gives all that a verdict depends on."""
    setting = {"device": str(Devices.visible()), "driver": _driver()}
    for name in _PACKAGES.split():
        with suppress(PackageNotFoundError):
            setting[name] = version(name)
    return setting


def _driver() -> str:
    """Gives the driver's release, as `nvidia-smi` finds it, or else its version of CUDA."""
    with suppress(OSError, AttributeError):
        library, text = ctypes.CDLL("libnvidia-ml.so.1"), ctypes.create_string_buffer(96)
        if library.nvmlInit_v2() == 0:
            library.nvmlSystemGetDriverVersion(text, len(text))
            library.nvmlShutdown()
            return text.value.decode()
    with suppress(OSError, AttributeError):
        number = ctypes.c_int()
        ctypes.CDLL("libcuda.so.1").cuDriverGetVersion(ctypes.byref(number))
        return f"for CUDA {number.value}"
    return "unknown"
