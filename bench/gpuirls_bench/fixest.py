"""pyfixest and R's fixest, each in a process of its own, so that one that cannot win can be stopped.

They print the slopes, as `outside` describes. This module is also that program, for pyfixest.
"""

import importlib.util
import sys
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from gpuirls_bench import outside
from gpuirls_bench.outside import READY, Answer

_WARM_UP_ROWS = 5000
_MAP_TOLERANCES = (1e-6, 1e-8, 1e-10)  # each list opens with the library's default
_LSMR_TOLERANCES = (1e-8, 1e-10, 1e-12)
_R_PROGRAM = f"""
arguments <- commandArgs(TRUE)
read_column <- function(name) {{
    path <- file.path(arguments[1], name)
    readBin(path, if (grepl("^(y|x[0-9]+)$", name)) "double" else "integer", file.size(path))
}}
data <- as.data.frame(sapply(list.files(arguments[1]), read_column, simplify = FALSE))
fit <- function(rows) {{
    model <- if (arguments[3] == "poisson") fixest::fepois else fixest::feols
    errors <- if (nzchar(arguments[4])) as.formula(paste("~", arguments[4])) else "iid"
    model(as.formula(arguments[2]), rows, vcov = errors, fixef.tol = as.numeric(arguments[5]), fixef.rm = "perfect_fit",
          nthreads = as.integer(Sys.getenv("OMP_NUM_THREADS")), notes = FALSE)
}}
invisible(try(fit(head(data, {_WARM_UP_ROWS})), silent = TRUE))
cat("{READY}\\n")
seconds <- system.time(found <- fit(data))[["elapsed"]]
cat(sprintf("%.17g", c(seconds, coef(found))), "\\n")
"""


class Task(NamedTuple):
    folder: str  # a file of raw values for each column
    formula: str
    family: str
    cluster: str  # empty for the model's own errors


class Peer(NamedTuple):
    name: str
    command: list[str]
    tolerances: tuple[float, ...]  # from loose to tight


def _column_type(name: str) -> type:
    return np.float64 if name == "y" or name.removeprefix("x").isdigit() else np.int32


def write(data: pd.DataFrame, folder: Path) -> None:
    for name in data:
        data[name].to_numpy(_column_type(name)).tofile(folder / name)


def installed(well_connected: bool) -> list[Peer]:
    """The demeaner that is likely to be fastest comes first, so that the others can be stopped early."""
    peers = []
    if importlib.util.find_spec("pyfixest"):
        for name in ("MAP", "MAP-numba", "LSMR") if well_connected else ("LSMR", "MAP", "MAP-numba"):
            tolerances = _LSMR_TOLERANCES if name == "LSMR" else _MAP_TOLERANCES
            peers.append(Peer(f"pyfixest {name}", [sys.executable, "-m", __name__, name], tolerances))
    if rscript := outside.rscript_with("fixest"):
        peers.append(Peer("R fixest", [rscript, "-e", 'eval(parse(text = Sys.getenv("PROGRAM")))'], _MAP_TOLERANCES))
    return peers


def run(peer: Peer, task: Task, tolerance: float, patience: float | None) -> Answer | str:
    """Or why there is no answer."""
    return outside.run([*peer.command, *task, str(tolerance)], patience, PROGRAM=_R_PROGRAM)


def _pyfixest(demeaner: str, task: Task, tolerance: float) -> None:
    import pyfixest

    data = pd.DataFrame({path.name: np.fromfile(path, _column_type(path.name)) for path in Path(task.folder).iterdir()})
    options = {
        "vcov": {"CRV1": task.cluster} if task.cluster else "iid",
        "copy_data": False,
        "store_data": False,
        "lean": True,
        "demeaner": pyfixest.LsmrDemeaner(fixef_atol=tolerance, fixef_btol=tolerance)
        if demeaner == "LSMR"
        else pyfixest.MapDemeaner(fixef_tol=tolerance, backend="rust" if demeaner == "MAP" else "numba"),
    }
    model = pyfixest.fepois if task.family == "poisson" else pyfixest.feols
    small = data[:_WARM_UP_ROWS].copy()
    keys = [name for name in small if _column_type(name) is np.int32]
    small[keys] %= [len(keys) + 2 * place + 7 for place in range(len(keys))]  # or nearly every row would be a singleton
    model(task.formula, small, **options)
    print(READY, flush=True)
    began = time.perf_counter()
    slopes = model(task.formula, data, **options).coef()
    print(time.perf_counter() - began, *slopes.tolist())


if __name__ == "__main__":
    _pyfixest(sys.argv[1], Task(*sys.argv[2:-1]), float(sys.argv[-1]))
