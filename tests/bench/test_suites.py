"""Each suite runs at a tiny size, and its answers are right. No test looks at a time."""

import json
import sys

import numpy as np
import pytest

from gpuirls.cli import main
from gpuirls_bench import fixest, gpu, gpu_cases, gpu_peers, race
from gpuirls_bench.contest import Contender, Contest, Outsider, Sample, hold, relative_error
from gpuirls_bench.report import Settings


@pytest.fixture
def bench(capfd, monkeypatch):
    monkeypatch.setattr("gpuirls_bench.measure.PAUSE", 0)

    def run(*words):
        assert main(["bench", *map(str, words), "--json", "--repeats", "1"]) == 0
        return json.loads(capfd.readouterr().out)["tables"]

    return run


@pytest.fixture
def one_thread(monkeypatch):
    """On tiny cases, the peers' threads spend a minute waiting for the cores that other tests are using."""
    monkeypatch.setenv("GPUIRLS_THREADS", "1")


def test_the_race_holds_everyone_to_one_answer(bench, one_thread, tmp_path):
    words = [
        word
        for name in ("200 x 5", "Tweedie", "freMTPL2", "with MAD", "GEE", "Weibull", "sparse")
        for word in ("--only", name)
    ]
    *contests, verdict = bench("race", "--shrink", 2000, "--plot", tmp_path, *words)
    assert len(verdict["rows"]) == 7 and all(row["error"] < 1e-8 and row["speedup"] > 0 for row in verdict["rows"])
    assert all(row.get("error", 0) < 0.05 for contest in contests for row in contest["rows"])
    assert len(list(tmp_path.glob("*.png"))) == 8


def test_the_multinomial_races_hold_every_solver_to_one_answer(bench, one_thread):
    *contests, verdict = bench("race", "--shrink", 2000, "--only", "multinomial of 4")
    assert all(row["error"] < 1e-8 and row["peer"].startswith("scikit-learn") for row in verdict["rows"])
    assert all(len(contest["rows"]) == 4 for contest in contests)
    assert all(row["error"] < 1e-4 for contest in contests for row in contest["rows"])


def test_the_peers_confirm_ordinal_inflated_and_bounded_fits(bench, one_thread, monkeypatch):
    monkeypatch.setattr("gpuirls_bench.outside_peers.rscript_with", lambda package: None)  # statsmodels is always here
    names = ("ordinal", "zero-inflated Poisson", "non-negative", "Firth")
    *contests, verdict = bench("race", "--shrink", 2000, *(word for name in names for word in ("--only", name)))
    assert [row["peer"] for row in verdict["rows"]] == [
        "statsmodels OrderedModel",
        "statsmodels ZeroInflated",
        "glum",
        None,
    ]
    assert all(row["error"] < 1e-8 for row in verdict["rows"]) and verdict["rows"][-1]["in plain fits"] > 0
    assert all(contest["rows"][1]["error"] < 1e-3 for contest in contests[:3])


def test_a_seed_draws_widths_and_keeps_the_cells():
    (case,) = (case for case in race.CASES if case.name == "logistic, 1M x 100")
    drawn = [case.drawn(seed) for seed in range(20)]
    assert len({own.columns for own in drawn}) > 10 and case.drawn(3) == drawn[3]
    assert all(own.rows * own.columns == pytest.approx(1e8, rel=0.05) for own in drawn)


def test_an_outside_peer_is_tightened_until_accurate_and_stopped_if_hopeless():
    def peer(name, program):
        return Outsider(
            name, lambda folder, tol: [sys.executable, "-Sc", program, folder, str(tol)], (1e-3, 1e-9, 1e-12)
        )

    by_columns = "import array, sys; x = array.array('d', open(sys.argv[1] + '/x', 'rb').read()); print('ready')"
    outsiders = [
        peer("exact", f"{by_columns}; print(0.01, *(value + float(sys.argv[2]) for value in x))"),
        peer("slow", "import time; print('ready', flush=True); time.sleep(600)"),
        peer("broken", "raise SystemExit(1)"),
    ]
    sample, expected = Sample(np.array([[1.0, 2.0], [3.0, 4.0]]), np.zeros(2)), np.array([1.0, 3.0, 2.0, 4.0])
    ours = Contender("gpuirls", lambda sample, tol: expected)
    results = hold(Contest(sample, sample, [ours], relative_error(expected), outsiders=outsiders), repeats=1)
    assert [(own.contender, own.tolerance, own.seconds) for own in results.peers] == [("exact", 1e-9, 0.01)]
    assert results.unfinished == {"slow": "stopped at 2 s", "broken": "failed"}
    assert results.yardstick() == ("exact", 0.01)
    assert results._replace(peers=[]).yardstick() == ("none within 300 s", 300)
    assert results._replace(peers=[], unfinished={"broken": "failed"}).yardstick() is None


def test_the_panel_race_holds_pyfixest_to_our_slopes(bench, monkeypatch):
    first_peer = fixest.installed(well_connected=False)[:1]  # each costs a process and its imports
    monkeypatch.setattr(fixest, "installed", lambda well_connected: first_peer)
    contest, verdict, scaling = bench("panel", "--shrink", 1000, "--only", "Poisson, poorly", "--only", "scaling")
    assert [row["contender"] for row in contest["rows"]] == ["gpuirls", "pyfixest LSMR"]
    assert all(row["error"] < 1e-6 for row in contest["rows"]) and verdict["rows"][0]["over pyfixest"] > 0
    assert [row["rows"] for row in scaling["rows"]] == [400, 4000, 40_000] * 2


def test_the_papers_tables(bench):
    tables = bench("paper", "--shrink", 400, *(word for name in ("1", "2", "3", "credit") for word in ("--only", name)))
    assert [len(table["rows"]) for table in tables] == [7, 5, 5, 1]


def test_the_rcm_baseline_reaches_our_likelihood(bench):
    times, test = bench("rcm", "--shrink", 100, "--only", "Table 5", "--only", "Table 6")
    assert all(-1e-6 < row["its llf short by"] < 0.05 for row in times["rows"][:2]) and len(test["rows"]) == 2


def test_the_roofline_and_the_sketch(bench):
    assert len(bench("roofline", "--shrink", 500)[0]["rows"]) == 12
    errors, slopes = bench("sketch", "--shrink", 100, "--only", "accuracy")
    assert not any(row["failed"] for row in errors["rows"]) and all(
        row["refined error"] < 1e-8 for row in slopes["rows"]
    )


def test_with_no_gpu_only_the_staging_is_measured(bench, emulate):
    emulate(0)
    staging, table = bench("gpu", "--shrink", 1000)
    assert len(staging["rows"]) == 6 and all(row["ratio"] > 0 for row in staging["rows"])
    assert table["rows"] == [] and "No GPU can be used" in table["note"]


def test_the_gpu_suite_runs(bench, cuda, monkeypatch):
    cuda(2)
    monkeypatch.setattr(gpu, "SWEEP_WIDTHS", (5, 100))
    monkeypatch.setattr(
        gpu_peers, "_pytorch", lambda x, y, loss: np.array(gpu_peers.newton(np, x.get(), y.get(), loss))
    )
    names = ("sweeps", "logistic, 1M", "Poisson, 20M", "Chen", "clusters", "four factors")
    sweeps, fits = bench("gpu", "--shrink", 100_000, *(word for name in names for word in ("--only", name)))
    assert len(sweeps["rows"]) == 4 and all(row["Gram % of roofline"] > 0 for row in sweeps["rows"])
    assert len(fits["rows"]) == 5 and all(row["difference"] < 1e-7 and row["% busy"] > 0 for row in fits["rows"])
    assert [row.get("PyTorch's", 1) < 1e-6 for row in fits["rows"]] == [True, True, True, False, False]


@pytest.mark.filterwarnings("ignore")
def test_every_case_of_the_gpu_suite_has_an_answer():
    for case in gpu_cases.CASES:
        work = gpu.work_of(case, Settings(shrink=10_000))
        result = work.call(*work.data, **work.vectors, device="cpu")
        assert np.isfinite(np.asarray(getattr(result, "params", result), float)).any(), case.name


def test_the_papers_tables_on_a_gpu(bench, cuda, capfd):
    cuda()
    first, sixth = bench("paper", "--device", "cuda", "--shrink", 10_000, "--only", "table 1", "--only", "table 6")
    assert len(first["rows"]) == 7 and "include the upload" in first["note"]
    assert [row["band"] for row in sixth["rows"] if row["difference"] < 1e-6] == [1, 3, 5, 7, 9]
    assert main(["bench", "race", "--device", "cuda"]) != 0 and "goes with the paper suite" in capfd.readouterr().err


def test_many_fits_are_held_to_their_lone_answers(bench):
    against_loops, after_a_fit, resident = bench("many", "--shrink", 2000)
    assert [row["target"] for table in (against_loops, after_a_fit) for row in table["rows"]] == [
        20,
        60,
        60,
        10,
        1.6,
        2.2,
    ]
    assert all(row["error"] < 1e-8 and row["its error"] < 1e-8 for row in against_loops["rows"])
    assert all(row["in fits"] > 0 for row in (*after_a_fit["rows"], *resident["rows"]))
