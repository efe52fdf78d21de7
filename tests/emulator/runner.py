"""Builds and launches translated kernels."""

import ctypes
import functools
import hashlib
import os
import struct
import subprocess
import threading
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gpuirls_kernels import cache

from .ptx import translate

HERE = Path(__file__).parent
ONE_AT_A_TIME = threading.Lock()  # runtime.c keeps a launch's state in globals


class KernelFault(Exception):
    pass


def build(source, *flags):
    digest = hashlib.sha256(repr((source, flags, (HERE / "runtime.c").read_text())).encode()).hexdigest()
    path = cache.folder() / f"runner-{digest[:32]}"
    if not path.exists():
        draft = path.with_suffix(f".{os.getpid()}")
        command = [os.environ.get("CC", "cc"), "-O0", "-w", "-ffp-contract=off", "-pthread", f"-I{HERE}", *flags]
        subprocess.run([*command, "-x", "c", "-", "-o", draft, "-lm"], input=source, text=True, check=True)
        draft.replace(path)
    return path


def span(array):
    return np.lib.array_utils.byte_bounds(array) if array.size else (0, 0)


@dataclass
class Launch:
    """One launch, with NumPy arrays for device memory."""

    ptx: str
    blocks: int
    threads: int
    args: list
    shared: int = 0  # dynamic bytes

    def run(self, trace=0):
        """Returns up to `trace` of block 0's accesses, as rows of (site, thread, address)."""
        words = np.array([word(arg) for arg in self.args], np.uint64)
        spans = np.array([span(arg) for arg in self.args if isinstance(arg, np.ndarray)], np.uint64)
        accesses, used = np.zeros((trace, 3), np.uint64), ctypes.c_uint64(trace)
        pointers = [ctypes.c_void_p(array.ctypes.data) for array in (words, spans, accesses)]
        count = ctypes.c_uint64(len(spans))
        with ONE_AT_A_TIME:
            fault = library(self.ptx).launch(
                self.blocks, self.threads, self.shared, *pointers[:2], count, pointers[2], ctypes.byref(used)
            )
        if fault:
            raise KernelFault(fault.decode())
        return accesses[: used.value].astype(np.int64)

    def recorded(self):
        """The launch as runtime.c's main reads it. Each array gets a buffer of exactly its own extent."""
        extents = list(dict.fromkeys(span(arg) for arg in self.args if isinstance(arg, np.ndarray) and arg.size))
        parts = [struct.pack("4Q", self.blocks, self.threads, self.shared, len(extents))]
        parts += [struct.pack("Q", high - low) + ctypes.string_at(low, high - low) for low, high in extents]
        parts.append(struct.pack("Q", len(self.args)))
        for arg in self.args:
            held = isinstance(arg, np.ndarray) and arg.size
            parts.append(
                struct.pack(
                    "2Q", extents.index(span(arg)) + 1 if held else 0, word(arg) - (span(arg)[0] if held else 0)
                )
            )
        return b"".join(parts)


def word(arg):
    if isinstance(arg, np.ndarray):
        return arg.ctypes.data if arg.size else 0
    return int(arg.view(np.uint64))


@functools.cache
def library(ptx):
    loaded = ctypes.CDLL(str(build(translate(ptx).source, "-shared", "-fPIC")))
    loaded.launch.restype = ctypes.c_char_p
    return loaded


def sanitize(ptx, recording, sanitizer):
    """The sanitizer's report, which is empty for a clean run."""
    program = build(translate(ptx).source, "-DSANITIZED", f"-fsanitize={sanitizer}")
    settings = {"TSAN_OPTIONS": "halt_on_error=1 symbolize=0", "ASAN_OPTIONS": "detect_leaks=0 symbolize=0"}
    # The sanitizers' fixed address ranges collide with the widest address randomization.
    fixed = (
        ["setarch", "-R"] if subprocess.run("setarch -R true", shell=True, capture_output=True).returncode == 0 else []
    )
    done = subprocess.run(
        [*fixed, program], input=recording, capture_output=True, env=os.environ | settings, timeout=900
    )
    return done.stderr.decode() or (f"exit status {done.returncode}" if done.returncode else "")
