"""Compiling on idle cores. Numba holds one lock while it works, so each core needs a process of its own.

A helper only fills the disk cache. If it fails, or is late, whoever needs a kernel compiles it as usual.
"""

import contextlib
import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Sequence

from gpuirls_kernels import cache, cpu
from gpuirls_kernels.code import Code, Kernel

_MOST_HELPERS = 3  # each takes a few hundred megabytes, and a second to start


def start_helpers(codes: Sequence[Code[Kernel]], idle_cores: int) -> list[threading.Thread]:
    """The caller will need `codes` in this order, so the helpers begin at the end. Each thread waits for one."""
    missing = [code for code in reversed(codes) if not cpu.is_compiled(code)]
    is_plain_python = os.path.basename(sys.executable or "").startswith("python")  # and not a program that embeds it
    helpers = min(idle_cores, _MOST_HELPERS, len(missing) // 2) if cache.folder() and is_plain_python else 0
    threads = [threading.Thread(target=_run, args=[missing[first::helpers]], daemon=True) for first in range(helpers)]
    for thread in threads:
        thread.start()
    return threads


def _run(codes: list[Code[Kernel]]) -> None:
    # -P keeps the working folder off the path, unless it is on this process's too.
    command = [sys.executable, "-P", "-m", __name__]
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join(path or "." for path in sys.path),
        "OPENBLAS_NUM_THREADS": "1",
    }
    with contextlib.suppress(OSError):
        subprocess.run(command, input=pickle.dumps(codes), env=environment, capture_output=True, check=False)


if __name__ == "__main__":
    for own in pickle.load(sys.stdin.buffer):
        cpu.load(own)
