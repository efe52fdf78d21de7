import io
import json
import os
import pty
import subprocess
import sys
import termios

import numpy as np
import pandas as pd
import pytest

import gpuirls
from gpuirls.cli import main
from tests.support import MODELS, close, finish, start, table

DATA = table()


@pytest.fixture
def run(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    DATA.to_csv("data.csv", index=False)

    def command(line, *more):
        return main([*line.split(), *more]), *capfd.readouterr()

    return command


@pytest.mark.parametrize(
    "name, flags",
    [
        ("poisson-factors", "--family poisson --weights w --freq-weights f --offset exposure"),
        ("cluster", "--cov cluster --groups cluster"),
        ("two-way", "--cov cluster --groups cluster --groups visit --small-sample"),
        ("absorbed", "--family gamma --link log --weights w"),
        ("multinomial", "--family multinomial"),
        ("ordinal", "--family ordinal --weights w --offset exposure"),
        ("inflated-theta", "--family negative_binomial --inflation 1 --weights w"),
        ("firth", "--family binomial --firth --weights w"),
        ("bounds", "--family poisson --bounds b=0: --bounds shop=-1:0.2"),
        ("cross-validated", "--model wls --alpha 0.3,0.03,0.003 --l1-ratio 0.5 --folds 3"),
        ("sampled", "--family binomial --solver sketch --sample-size 150 --no-refine"),
        ("rlm", "--model rlm --norm bisquare --weights w --freq-weights f --scale mad --tuning 4.685"),
        ("quantile", "--model quantile --tau 0.3 --weights w"),
        ("lp", "--model lp --p 1.5"),
        ("gee-unstructured", "--model gee --family binomial --groups cluster --time visit --corr unstructured"),
        ("gamma-aft", "--model aft --event event --dist gamma"),
        ("rcm", "--model rcm"),
    ],
)
def test_flags_give_the_python_answer_and_the_saved_fit_predicts(name, flags, run):
    expected = MODELS[name](DATA)
    status, out, err = run(f"fit data.csv {flags} --json --save fit", "--formula", expected.formula)
    found = json.loads(out, parse_constant=pytest.fail)
    assert (status, found["names"], found["converged"]) == (0, list(expected.names), True)
    assert "only 4 clusters of visit" in err if name == "two-way" else err == ""
    close(found["params"], expected.params)
    assert run("predict fit data.csv --output out.parquet")[0] == 0
    close(pd.read_parquet("out.parquet").squeeze(), expected.predict())


def test_predictions_keep_the_rows_places(run):
    DATA.assign(a=DATA.a.where(DATA.index != 3)).to_csv("new.csv")
    run("fit data.csv --formula y~a+shop --save fit")
    for output in ("out.csv", "out.csv.gz"):
        assert run(f"predict fit new.csv --interval 0.9 -o {output}")[0] == 0
        found = pd.read_csv(output)
        assert np.flatnonzero(found.prediction.isna()).tolist() == [3]
        close(found.drop(3), gpuirls.glm("y ~ a + shop", DATA).predict_interval(alpha=0.1).drop(3))


@pytest.mark.parametrize(
    "line, message",
    [
        ("fit dta.csv --formula y~a", "Did you mean 'data.csv'"),
        ("fit data.csv --formula y~aa", "no column 'aa'"),
        ("fit data.csv", "--formula"),
        ("fit data.csv --formula y~a --family poisson", "must not be negative"),
        ("fit data.csv --formula y~a --tau 0.5", "--tau does not apply"),
        ("fit data.csv --formula y~a --tol tiny", "--tol"),
        ("fit data.csv --formula y~a --memory-limit lots", "memory_limit"),
        ("fit data.csv --formula y~a --save data.csv", "would be overwritten"),
        ("fit data.csv --formula y~a --save nowhere/fit", "cannot be written"),
        ("predict data.csv data.csv -o out.csv", "not a gpuirls fit"),
        ("predict absent data.csv -o out.csv", "absent"),
        ("doctor --compile ampere", "sm_80"),
    ],
)
def test_bad_input_is_one_line_and_status_2(line, message, run):
    status, out, err = run(line)
    assert (status, out, err.count("\n")) == (2, "", 1) and message in err


@pytest.mark.filterwarnings("default::gpuirls.ConvergenceWarning")
def test_no_convergence_is_status_3(run):
    status, out, err = run("fit data.csv --formula count~a --family poisson --max-iter 1")
    assert status == 3 and "NOT CONVERGED" in out and "warning" in err


def test_ranks_cooperate_and_only_one_prints(run):
    done = finish(
        start(*["-m", "gpuirls", "fit", "data.csv", "--formula", "y~a+shop", "--json", "--save", "fit"], ranks=3)
    )
    assert json.loads(done.stdout)["topology"].startswith("3 ranks")
    close(gpuirls.load("fit").params, gpuirls.glm("y ~ a + shop", DATA).params)
    done = finish(start("-m", "gpuirls", "fit", "data.csv", "--formula", "y~aa", ranks=2))
    assert (done.returncode, done.stderr.count("gpuirls: error")) == (2, 1)


def test_a_launcher_from_another_mpi_is_noticed(run):
    done = finish(start("-m", "gpuirls", "fit", "data.csv", "--formula", "y~a", env={"SLURM_STEP_NUM_TASKS": "4"}))
    assert done.returncode == 2 and "started 4 ranks, but MPI sees 1" in done.stderr


def test_a_fit_loads_no_cuda_mpi_or_plotting_library(run):
    code = "import sys, gpuirls; gpuirls.glm('y ~ a', 'data.csv').summary(); print(*sys.modules)"
    modules = finish(start("-c", code)).stdout.split()
    assert "gpuirls.models.glm" in modules and not {"cupy", "numba.cuda", "mpi4py", "matplotlib", "pynvml"} & set(
        modules
    )


def test_progress_shows_on_terminals_only():
    code = "import time; from tests.support import *; gpuirls.irls('count ~ a', table(), reweight=lambda *a: time.sleep(0.4) or poisson_step(*a))"
    screen, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 80))
    subprocess.run(
        [sys.executable, "-c", code],
        stderr=terminal,
        env=os.environ | {"PYTHONPATH": os.getcwd()},
        check=True,
    )
    os.set_blocking(screen, False)
    assert b"Fitting" in os.read(screen, 9999)
    assert finish(start("-c", code)).stderr == ""


@pytest.mark.filterwarnings("always::gpuirls.SeparationWarning")
def test_many_fits_write_one_table(run):
    data = DATA.replace({"east": "=1+1", "north": 'a "b", c'})
    data.to_csv("data.csv", index=False)
    expected = gpuirls.glm_many("count ~ a", data, by=["shop", "event"], family="poisson").to_frame()
    line = "fit data.csv --formula count~a --family poisson --by shop --by event"
    status, out, _ = run(line)
    found = pd.read_csv(io.StringIO(out))
    assert status == 0 and found.shop.unique().tolist() == ["'=1+1", 'a "b", c', "south"]
    close(found.iloc[:, 3:].to_numpy(float), expected.to_numpy(float))
    assert run(f"{line} --output fits.parquet")[:2] == (0, "")
    pd.testing.assert_frame_equal(pd.read_parquet("fits.parquet"), expected.reset_index())

    found = json.loads(run("fit data.csv --formula y+cost~a --json")[1])
    assert found["keys"] == ["y", "cost"] and found["problems"] == [None, None]
    close(found["bse"][1], gpuirls.glm("cost ~ a", data).bse)
    assert pd.read_csv(
        io.StringIO(run("fit data.csv --formula y~a --model quantile --tau 0.2,0.8")[1])
    ).tau.tolist() == [0.2, 0.2, 0.8, 0.8]
    status, out, err = run("fit data.csv --formula hit~a --family binomial --by cluster")
    assert status == 3 and len(out.splitlines()) == 201 and err.count("fits are marked") == 1
    for flags, words in (
        ("--save f", "goes with one fit"),
        ("--alpha 1", "does not apply to many fits"),
        ("-o data.csv", "overwritten"),
    ):
        status, _, err = run(f"{line} {flags}")
        assert status == 2 and words in err


def test_reports_follow_the_summary(run):
    fit, line = (
        gpuirls.glm("count ~ a + shop", DATA, family="poisson"),
        "fit data.csv --formula count~a+shop --family poisson",
    )
    flags = "--report anova --report drop1 --report profile --report margins --bootstrap 5 --seed 3"
    found = json.loads(run(f"{line} {flags} --json")[1])
    close(found["anova"]["deviance"] + found["drop1"]["deviance"], [*fit.anova().deviance, *fit.drop1().deviance])
    close(found["profile"]["upper"], fit.conf_int(method="profile")[:, 1])
    close(found["margins"]["effect"], fit.margins().effect)
    close(found["bootstrap"]["std_error"], fit.bootstrap(5, seed=3).bse)
    out = run(f"{line} --report margins")[1]
    assert out.index("Deviance") < out.index("\nmargins\n") < out.rindex("shop[T.south]")
