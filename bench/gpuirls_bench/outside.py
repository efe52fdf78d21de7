"""Peers that run in a process of their own: those in R, or with their own NumPy. One that cannot win is stopped.

A peer reads its data, gets its imports and compiling done, and says that it is ready. Then it prints the seconds of one
fit, and the coefficients.
"""

import functools
import os
import shutil
import subprocess
from typing import NamedTuple

import numpy as np

from gpuirls import resources

READY, STOPPED = "ready", "stopped"


class Answer(NamedTuple):
    seconds: float
    coefficients: np.ndarray


@functools.cache
def rscript_with(package: str) -> str | None:
    """The path of an `Rscript` that has it."""
    rscript = shutil.which("Rscript")
    has_it = (
        rscript
        and not subprocess.run([rscript, "-e", f"library({package})"], capture_output=True, check=False).returncode
    )
    return rscript if has_it else None


def run(command: list[str], patience: float | None, **variables: str) -> Answer | str:
    """Or why there is no answer. It gets this process's threads, and `patience` seconds from when it is ready."""
    threads = str(resources.threads([resources.cores()]))
    environment = os.environ | dict.fromkeys(("OMP_NUM_THREADS", "RAYON_NUM_THREADS", "NUMBA_NUM_THREADS"), threads)
    with subprocess.Popen(
        command, bufsize=0, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, env=environment | variables
    ) as process:
        assert process.stdout is not None
        if process.stdout.readline().decode().strip() != READY:
            process.kill()
            return "failed"
        try:
            printed, _ = process.communicate(timeout=patience)
        except subprocess.TimeoutExpired:
            process.kill()
            return f"{STOPPED} at {patience:.0f} s"
    numbers = np.array([] if process.returncode else printed.replace(b"NA", b"nan").split(), float)
    return Answer(float(numbers[0]), numbers[1:]) if len(numbers) else "failed"
