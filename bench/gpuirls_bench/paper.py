"""Chen's tables, beside the published figures: bisquare regression at a fixed scale of 1, to a tolerance of 1e-6."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

import gpuirls
from gpuirls import resources
from gpuirls.backends.basis import Basis
from gpuirls.backends.cpu import CpuBackend
from gpuirls.backends.protocol import Gram, Request, Sums
from gpuirls.design.block import Block
from gpuirls.design.layout import Layout
from gpuirls.solvers.factor import cholesky
from gpuirls_bench import ranks, simulate
from gpuirls_bench.measure import measured, median_seconds
from gpuirls_bench.report import Settings, Table, curves
from gpuirls_kernels.code import Code

OPTIONS: dict[str, Any] = {"norm": "bisquare", "scale": 1.0, "tol": 1e-6}
ROWS = {200_000: 127, 400_000: 151, 600_000: 178, 800_000: 206, 1_000_000: 238}
COLUMNS = {200: 58, 400: 80, 600: 117, 800: 176, 1000: 238}
WORKERS = {20: 355, 40: 238, 60: 191, 80: 164}
DIFFERENCES = dict(zip(ROWS, (1.32e-7, 3.62e-7, 8.23e-8, 1.54e-8, 2.45e-8), strict=True))
BANDS = {1: 185, 3: 283, 5: 401, 7: 532, 9: 677}
LATENCY, BANDWIDTH = 5e-5, 1.25e9  # of the modelled network: 10 Gbit Ethernet


class _Study:
    def __init__(self, settings: Settings) -> None:
        self.settings, self.divisor = settings, settings.shrink * (1 if settings.full else 40)
        self.width = int(1000 / settings.shrink**0.5)
        self.threads = resources.threads([resources.cores()])
        self.note = f"The paper used 40 workers at 1.8 GHz. This machine has {self.threads} threads."
        self.note += (
            "" if self.divisor == 1 else f" It ran 1/{self.divisor:g} of the paper's rows; --full runs them all."
        )

    def rows(self, count: int) -> int:
        return max(int(count / self.divisor), 5 * self.width)

    def data(self, count: int, columns: int, dtype: Any = np.float64) -> tuple[np.ndarray, np.ndarray]:
        x = simulate.columns(self.rows(count), columns, dtype=dtype)
        return x, simulate.response(x, "outliers")

    def both(self, x: np.ndarray, y: np.ndarray) -> dict[str, Any]:
        fit: Any = functools.partial(gpuirls.rlm, device="cpu", progress=False, **OPTIONS)
        fit(x[: 5 * x.shape[1]], y[: 5 * x.shape[1]])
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
        basis = Basis.centred_at(Layout.plain(("",) * self.width, intercept=True))
        backend, row, beta = (
            CpuBackend([Block(x, y)], basis, self.threads),
            Code("rows.robust.fit", ("bisquare",)),
            np.zeros(basis.size),
        )
        score, gram = (
            functools.partial(backend.sweep, Request(row, beta, (10.0, 4.685), kind))
            for kind in (Gram.NONE, Gram.EXACT)
        )
        with resources.serial_blas:
            sums = Sums.unpack(gram(), basis)
            factorize = functools.partial(cholesky, np.asarray(sums.gram), np.ones(basis.size, bool))
            works = score, gram, factorize, functools.partial(factorize().solve, sums.score)
            return dict(zip(("score", "gram", "factor", "solve"), median_seconds(1, *works), strict=True)) | {
                "rows": len(x)
            }

    def network(self, workers: int, numbers: float) -> float:
        return np.ceil(np.log2(workers)) * (LATENCY + 8 * numbers / BANDWIDTH)

    def table_1(self) -> Table:
        parts, size = self.parts, self.width + 1
        lines = [
            ("X'WX", 19128, parts["gram"] - parts["score"], "measured"),
            ("its gather", 16761, self.network(40, size**2 / 2), "cost model"),
            ("X'Wy and the weights", 98 + 90, parts["score"], "measured"),
            ("its gather", 19, self.network(40, size), "cost model"),
            ("factor", 751, parts["factor"], "measured"),
            ("solve", 6, parts["solve"], "measured"),
            ("broadcast", 1, self.network(40, size), "cost model"),
        ]
        rows = [
            {"part": name, "paper ms": paper, "ms": 1e3 * seconds, "from": source}
            for name, paper, seconds, source in lines
        ]
        return Table(f"Table 1: one iteration at {parts['rows']:,} x {self.width}", rows, self.note)

    def table_2(self) -> Table:
        x, y = self.data(1_000_000, self.width)
        rows = [
            {"n": n, "paper s": paper} | self.both(x[: self.rows(n)], y[: self.rows(n)]) for n, paper in ROWS.items()
        ]
        return Table(
            f"Table 2: rows, at p = {self.width}",
            rows,
            self.note,
            curves("n", "paper s", "plain s", "default s", label="seconds"),
        )

    def table_3(self) -> Table:
        rows = [
            {"p": p, "paper s": paper} | self.both(*self.data(1_000_000, p * self.width // 1000))
            for p, paper in COLUMNS.items()
        ]
        return Table(
            "Table 3: columns", rows, self.note, curves("p", "paper s", "plain s", "default s", label="seconds")
        )

    def _agreement(self, workers: int, count: int) -> dict[str, Any]:
        """Chen's equation 23, between real ranks and one process."""
        job = {"rows": self.rows(count), "columns": 100, "model": "rlm", "solver": "cholesky", **OPTIONS}
        if not ranks.mpiexec():
            return {"ranks run": None}
        spread, alone = (np.array(run["params"]) for run in (ranks.on_ranks(workers, **job), ranks.fit(None, **job)))
        return {"ranks run": workers, "difference": float(np.linalg.norm(spread - alone) / np.linalg.norm(alone))}

    def table_4(self) -> Table:
        parts, counts, size = self.parts, self.both(*self.data(200_000, self.width)), self.width + 1
        rows = []
        for workers, paper in WORKERS.items():
            share = self.threads * 1e6 / parts["rows"] / workers
            score = share * parts["score"] + 2 * self.network(workers, size) + parts["solve"]
            gram = (
                share * parts["gram"]
                + self.network(workers, size**2 / 2)
                + self.network(workers, size)
                + parts["factor"]
            )
            modelled = {
                "plain s (model)": (1 + counts["iterations"]) * gram,
                "default s (model)": gram + (counts["sweeps"] + 2) * score,
            }
            rows.append(
                {"workers": workers, "paper s": paper}
                | modelled
                | self._agreement(workers if self.settings.full else workers // 10, 200_000)
            )
        note = "Times are from a cost model for 1M rows: this machine's cores, on 10 Gbit Ethernet. The ranks ran at p = 100, for correctness."
        return Table(
            "Table 4: workers",
            rows,
            note,
            curves("workers", "paper s", "plain s (model)", "default s (model)", label="seconds"),
        )

    def table_5(self) -> Table:
        rows = [
            {"n": n, "paper": paper, "rows run": self.rows(n)} | self._agreement(40 if self.settings.full else 4, n)
            for n, paper in DIFFERENCES.items()
        ]
        return Table("Table 5: distributed against serial, at p = 100", rows, "" if ranks.mpiexec() else ranks.MISSING)

    def table_6(self) -> Table:
        count, workers = (
            self.rows(1_000_000 if self.settings.full else 400_000),
            min(self.threads, 3) if ranks.mpiexec() else 1,
        )
        launch = functools.partial(ranks.on_ranks, workers) if ranks.mpiexec() else functools.partial(ranks.fit, None)
        rows = []
        for band, paper in BANDS.items():
            by_rows, by_columns = (
                launch(rows=count, columns=self.width, model="irls", band=band, decomposition=way, tol=1e-6)
                for way in ("rows", "columns")
            )
            difference = float(np.abs(np.subtract(by_rows["params"], by_columns["params"])).max())
            rows.append(
                {
                    "band": band,
                    "paper s": paper,
                    "by columns s": by_columns["seconds"],
                    "by rows s": by_rows["seconds"],
                    "difference": difference,
                }
            )
        title = f"Table 6: a banded weight matrix, {count:,} x {self.width} on {workers} ranks"
        return Table(
            title,
            rows,
            "The paper's is by columns, at 1M x 1000 on 40 workers.",
            curves("band", "paper s", "by columns s", "by rows s", label="seconds"),
        )

    def credit(self) -> Table:
        row = {"paper s, 41 threads": 20 * 60, "paper s, 1 thread": 17 * 3600} | self.both(
            *self.data(14_000_000, 102, np.float32)
        )
        return Table("Credit-sized run: 14M x 102, simulated, in float32", [row], self.note)


def run(settings: Settings) -> Iterator[Table]:
    study = _Study(settings)
    for name in (*(f"table_{number}" for number in range(1, 7)), "credit"):
        if settings.wants(name.replace("_", " ")):
            yield getattr(study, name)()
