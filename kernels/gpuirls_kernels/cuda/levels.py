"""Sums by level without atomics. The rows are listed level by level, and a thread adds up one column of a short run."""

from typing import NamedTuple

from gpuirls_kernels.arguments import F64, I32, I64
from gpuirls_kernels.code import Kernel, factory
from gpuirls_kernels.primitives import is_null, load_or, worker, workers


class Runs(NamedTuple):
    bounds: I64  # where each run's entries start
    members: I32  # each entry's row. Null: entry e is row e.
    targets: I32  # each run's line of the sums, all different. Null: run r has line r.


@factory
def run_sums() -> Kernel:
    """sums[target] += sum of weights[row] * lines[row], over a run's rows. A null stands for ones."""

    def kernel(start: int, stop: int, runs: Runs, weights: F64, lines: F64, width: int, sums: F64) -> None:
        for cell in range(start + worker(), stop, workers()):
            run, column, total = cell // width, cell % width, 0.0
            for entry in range(runs.bounds[run], runs.bounds[run + 1]):
                row = entry if is_null(runs.members) else runs.members[entry]
                total += load_or(weights, row, 1.0) * load_or(lines, row * width + column, 1.0)
            sums[(run if is_null(runs.targets) else runs.targets[run]) * width + column] += total

    return kernel
