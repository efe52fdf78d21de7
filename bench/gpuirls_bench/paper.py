"""Chen's tables, beside the published figures: bisquare regression at a fixed scale of 1, to a tolerance of 1e-6."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

import gpuirls
from gpuirls import resources
from gpuirls.backends import Node, open_backend
from gpuirls.backends.request import Gram, Request
from gpuirls.backends.roofline import with_intercept
from gpuirls.design.block import Block
from gpuirls.design.local_rows import LocalRows
from gpuirls.options import Options
from gpuirls.ranks import Comm
from gpuirls.solvers.factor import cholesky
from gpuirls_bench import ranks, simulate
from gpuirls_bench.measure import measured, median_seconds
from gpuirls_bench.report import Settings, Table, curves
from gpuirls_kernels.rows import robust
from gpuirls_kernels.rows.norms import NORMS

OPTIONS: dict[str, Any] = {"norm": "bisquare", "scale": 1.0, "tol": 1e-6}

# The paper's usual problem, from which each table varies one thing.
PAPER_ROWS = 1_000_000
PAPER_COLUMNS = 1000
PAPER_WORKERS = 40

# The published figures.
SECONDS_BY_ROWS = {200_000: 127, 400_000: 151, 600_000: 178, 800_000: 206, 1_000_000: 238}
SECONDS_BY_COLUMNS = {200: 58, 400: 80, 600: 117, 800: 176, 1000: 238}
SECONDS_BY_WORKERS = {20: 355, 40: 238, 60: 191, 80: 164}
SECONDS_BY_BAND = {1: 185, 3: 283, 5: 401, 7: 532, 9: 677}
DIFFERENCE_BY_ROWS = {200_000: 1.32e-7, 400_000: 3.62e-7, 600_000: 8.23e-8, 800_000: 1.54e-8, 1_000_000: 2.45e-8}

# The modelled network is 10 Gbit Ethernet.
LATENCY = 5e-5  # seconds
BANDWIDTH = 1.25e9  # bytes a second

# Without --full, the rows and the real ranks are so many times fewer than the paper's.
_FEWER_ROWS = 40
_FEWER_RANKS = 10
_LEAST_ROWS_PER_COLUMN = 5
_FEWER_BY_COLUMNS = 10  # times fewer rows. Ranks hold several copies of X while they exchange their columns.
_SWEEPS_BESIDE_ITERATIONS = 2  # of the default solver, in the cost model


def _tree_seconds(workers: int, numbers: float) -> float:
    """A merge or a broadcast of so many float64s, in log2(workers) rounds over the modelled network."""
    return np.ceil(np.log2(workers)) * (LATENCY + 8 * numbers / BANDWIDTH)


def _gpu_name() -> str:
    from gpuirls.backends.cuda import runtime  # spares a run on the CPU its import

    runtime.count()  # which says why there is none
    return runtime.card(0).name


class _Study:
    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.divisor = settings.shrink * (1 if settings.full else _FEWER_ROWS)
        self.width = int(PAPER_COLUMNS / settings.shrink**0.5)
        self.threads = resources.threads([resources.cores()])
        self._runs: dict[tuple[int, ...], dict[str, float]] = {}
        self.note = f"The paper used {PAPER_WORKERS} workers at 1.8 GHz. This machine has {self.threads} threads."
        self.on_gpu = settings.device != "cpu"
        self.device = "cuda:0" if self.on_gpu else "cpu"
        if self.on_gpu:
            self.note += f" The fits ran on its {_gpu_name()}, and their times include the upload."
        if self.divisor != 1:
            self.note += f" It ran 1/{self.divisor:g} of the paper's rows; --full runs them all."

    def rows(self, count: int) -> int:
        """How many rows are run for so many of the paper's."""
        return max(int(count / self.divisor), _LEAST_ROWS_PER_COLUMN * self.width)

    def data(self, count: int, columns: int, dtype: type[np.floating] = np.float64) -> tuple[np.ndarray, np.ndarray]:
        x = simulate.columns(self.rows(count), columns, dtype=dtype)
        return x, simulate.response(x, "outliers")

    def both_solvers(self, x: np.ndarray, y: np.ndarray) -> dict[str, float]:
        """Plain IRLS, which is the paper's method, and the default solver. Tables share a shape's run, as the paper's do."""
        if x.shape not in self._runs:
            self._runs[x.shape] = self._run_both_solvers(x, y)
        return self._runs[x.shape]

    def _run_both_solvers(self, x: np.ndarray, y: np.ndarray) -> dict[str, float]:
        fit: Callable[..., gpuirls.Fit] = functools.partial(gpuirls.rlm, device=self.device, progress=False, **OPTIONS)
        few = _LEAST_ROWS_PER_COLUMN * x.shape[1]
        for solver in ("cholesky", "auto"):
            fit(x[:few], y[:few], solver=solver)  # compiles
        plain, default = (measured(functools.partial(fit, x, y, solver=solver)) for solver in ("cholesky", "auto"))
        return {
            "rows run": len(x),
            "plain s": plain.seconds,
            "iterations": plain.answer.n_iter,
            "default s": default.seconds,
            "sweeps": default.answer.n_iter,
        }

    @functools.cached_property
    def parts(self) -> dict[str, float]:
        """The seconds that each part of an iteration takes."""
        x, y = self.data(1_000_000, self.width)
        basis = with_intercept(self.width)
        rows, node = LocalRows([Block(x, y)], basis.layout, {}), Node(self.threads, resources.memory())
        backend, _ = open_backend(rows, basis, Options(device=self.device), Comm(), node)
        parameters = robust.Scaled(10.0, *NORMS["bisquare"].tuning)  # a scale at which most rows count at zero
        without_gram = Request(robust.fit("bisquare"), np.zeros(basis.size), parameters)
        with_gram = replace(without_gram, gram=Gram.EXACT)
        with resources.serial_blas:
            sums = with_gram.unpack(backend.sweep(with_gram), basis)
            factorize = functools.partial(
                cholesky, sums.known_gram, np.ones(basis.size, bool), 0.0, backend.inverse_root
            )
            works: dict[str, Callable[[], object]] = {
                "score": functools.partial(backend.sweep, without_gram),
                "gram": functools.partial(backend.sweep, with_gram),
                "factor": factorize,
                "solve": functools.partial(factorize().solve, sums.score),
            }
            return {**dict(zip(works, median_seconds(1, *works.values()), strict=True)), "rows": len(x)}

    def table_1(self) -> Table:
        parts, size = self.parts, self.width + 1
        lines = [
            ("X'WX", 19128, parts["gram"] - parts["score"], "measured"),
            ("its gather", 16761, _tree_seconds(PAPER_WORKERS, size**2 / 2), "cost model"),
            ("X'Wy and the weights", 98 + 90, parts["score"], "measured"),
            ("its gather", 19, _tree_seconds(PAPER_WORKERS, size), "cost model"),
            ("factor", 751, parts["factor"], "measured"),
            ("solve", 6, parts["solve"], "measured"),
            ("broadcast", 1, _tree_seconds(PAPER_WORKERS, size), "cost model"),
        ]
        rows = [
            {"part": name, "paper ms": paper, "ms": 1e3 * seconds, "from": source}
            for name, paper, seconds, source in lines
        ]
        return Table(f"Table 1: one iteration at {parts['rows']:,} x {self.width}", rows, self.note)

    def table_2(self) -> Table:
        x, y = self.data(PAPER_ROWS, self.width)
        rows = [
            {"n": n, "paper s": paper} | self.both_solvers(x[: self.rows(n)], y[: self.rows(n)])
            for n, paper in SECONDS_BY_ROWS.items()
        ]
        draw = curves("n", "paper s", "plain s", "default s", label="seconds")
        return Table(f"Table 2: rows, at p = {self.width}", rows, self.note, draw)

    def table_3(self) -> Table:
        rows = [
            {"p": p, "paper s": paper} | self.both_solvers(*self.data(PAPER_ROWS, p * self.width // PAPER_COLUMNS))
            for p, paper in SECONDS_BY_COLUMNS.items()
        ]
        draw = curves("p", "paper s", "plain s", "default s", label="seconds")
        return Table("Table 3: columns", rows, self.note, draw)

    def _agreement(self, paper_workers: int, paper_rows: int) -> dict[str, float | None]:
        """Chen's equation 23, between real ranks and one process: |b_ranks - b_alone| / |b_alone|."""
        if not ranks.mpiexec():
            return {"ranks run": None}
        workers = paper_workers if self.settings.full else paper_workers // _FEWER_RANKS
        job = ranks.Job(self.rows(paper_rows), columns=100, model="rlm", options={"solver": "cholesky", **OPTIONS})
        spread = np.array(ranks.on_ranks(job, workers).params)
        alone = np.array(ranks.fit(job).params)
        return {"ranks run": workers, "difference": float(np.linalg.norm(spread - alone) / np.linalg.norm(alone))}

    def _modelled_seconds(self, workers: int, counts: dict[str, float]) -> dict[str, float]:
        """For the paper's rows, if each worker were one of these threads, or this GPU. `counts` is from `both_solvers`."""
        parts, size = self.parts, self.width + 1
        work = (1 if self.on_gpu else self.threads) * PAPER_ROWS / parts["rows"] / workers  # against one's in `parts`
        vector, triangle = _tree_seconds(workers, size), _tree_seconds(workers, size**2 / 2)
        without_gram = work * parts["score"] + 2 * vector + parts["solve"]
        with_gram = work * parts["gram"] + triangle + vector + parts["factor"]
        return {
            "plain s (model)": (1 + counts["iterations"]) * with_gram,
            "default s (model)": with_gram + (counts["sweeps"] + _SWEEPS_BESIDE_ITERATIONS) * without_gram,
        }

    def table_4(self) -> Table:
        fewest_rows = min(SECONDS_BY_ROWS)
        counts = self.both_solvers(*self.data(fewest_rows, self.width))
        rows = [
            {
                "workers": workers,
                "paper s": paper,
                **self._modelled_seconds(workers, counts),
                **self._agreement(workers, fewest_rows),
            }
            for workers, paper in SECONDS_BY_WORKERS.items()
        ]
        note = (
            f"Times are from a cost model for 1M rows: this machine's {'GPU' if self.on_gpu else 'cores'}, on 10 Gbit "
            "Ethernet. The ranks ran on the CPU at p = 100, for correctness."
        )
        draw = curves("workers", "paper s", "plain s (model)", "default s (model)", label="seconds")
        return Table("Table 4: workers", rows, note, draw)

    def table_5(self) -> Table:
        rows = [
            {"n": n, "paper": paper, "rows run": self.rows(n)} | self._agreement(PAPER_WORKERS, n)
            for n, paper in DIFFERENCE_BY_ROWS.items()
        ]
        return Table(
            "Table 5: distributed against serial, on the CPU at p = 100", rows, "" if ranks.mpiexec() else ranks.MISSING
        )

    def table_6(self) -> Table:
        count, fewer = (max(self.rows(PAPER_ROWS // part), ranks.LEAST_ROWS) for part in (1, _FEWER_BY_COLUMNS))
        workers = min(self.threads, 3) if ranks.mpiexec() and not self.on_gpu else 1

        def fit(rows: int, band: int, decomposition: str) -> ranks.Outcome:
            options = {"decomposition": decomposition, "tol": OPTIONS["tol"]}
            job = ranks.Job(rows, self.width, "irls", options, band=band, device=self.device)
            return ranks.on_ranks(job, workers) if workers > 1 else ranks.fit(job)

        x = simulate.columns(fewer, self.width)
        (gram_seconds,) = median_seconds(self.settings.repeats, lambda: x.T @ x)
        rows = []
        for band, paper in SECONDS_BY_BAND.items():
            by_rows, by_columns = fit(fewer, band, "rows"), fit(fewer, band, "columns")
            rows.append(
                {
                    "band": band,
                    "paper s": paper,
                    "by rows s": fit(count, band, "rows").seconds,
                    "smaller: by rows s": by_rows.seconds,
                    "in Grams": by_rows.seconds / gram_seconds,
                    "by columns s": by_columns.seconds,
                    "difference": float(np.abs(np.subtract(by_rows.params, by_columns.params)).max()),
                }
            )
        note = (
            f"{self.note} The paper's is by columns, at 1M x 1000. The last four columns are for {fewer:,} rows, where "
            f"a Gram is one X.T @ X on the CPU, of {gram_seconds:.3g} s."
        )
        title = f"Table 6: a banded weight matrix, {count:,} x {self.width} on {workers} rank{'s' * (workers > 1)}"
        return Table(title, rows, note, curves("band", "paper s", "by rows s", label="seconds"))

    def credit(self) -> Table:
        published = {"paper s, 41 threads": 20 * 60, "paper s, 1 thread": 17 * 3600}
        row = published | self.both_solvers(*self.data(14_000_000, 102, np.float32))
        return Table("Credit-sized run: 14M x 102, simulated, in float32", [row], self.note)


def run(settings: Settings) -> Iterator[Table]:
    study = _Study(settings)
    tables = {
        "table 1": study.table_1,
        "table 2": study.table_2,
        "table 3": study.table_3,
        "table 4": study.table_4,
        "table 5": study.table_5,
        "table 6": study.table_6,
        "credit": study.credit,
    }
    return (make() for name, make in tables.items() if settings.wants(name))
