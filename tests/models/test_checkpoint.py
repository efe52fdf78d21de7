import os
import random
import signal
import subprocess
import sys
import time

import pytest

import gpuirls
from gpuirls import archive
from gpuirls.engine.engine import Engine
from tests.support import ENVIRONMENT, MODELS, close, on_ranks, same_fit, table

DATA = table()
# Each iteration is slowed, so that a signal can land anywhere in the fit, or in a write.
SLOW = """
import time
from tests.support import *
from gpuirls.engine.engine import Engine
data, log = table(), Engine.log
MODELS["rlm"](data)
Engine.log = lambda *args: (time.sleep(0.01), log(*args))
while folder := input():
    if not (pid := os.fork()):
        print(os.getpid(), flush=True)
        MODELS["rlm"](data, checkpoint=folder)
        os._exit(0)
    print(os.waitpid(pid, 0)[1], flush=True)
"""


@pytest.mark.parametrize("name", [name for name in MODELS if name not in ("recovery", "absorbed")])
def test_every_model_resumes_to_its_answer(name, tmp_path):
    first, second = (MODELS[name](DATA, checkpoint=tmp_path / "state") for _ in range(2))
    same_fit(second, first, 1e-6 if name in ("mle", "owl-qn") else 2e-8)
    assert "resume" in [stage.name for stage in second.history]


@pytest.mark.parametrize("name", ["ordinal", "inflated", "inflated-theta", "firth", "bounds"])
def test_a_fit_in_stages_resumes_from_any_of_them(name, tmp_path, monkeypatch):
    path, states, log = tmp_path / "state", set(), Engine.log
    with monkeypatch.context() as patch:
        patch.setattr("gpuirls.engine.checkpoint._REST", 0)
        patch.setattr(Engine, "log", lambda *args: log(*args) or (path.exists() and states.add(path.read_bytes())))
        whole = MODELS[name](DATA, checkpoint=path)
    assert len(states) > 2
    for state in states:
        path.write_bytes(state)
        same_fit(MODELS[name](DATA, checkpoint=path), whole, 2e-8)


@pytest.mark.parametrize("name", ["logistic", "ordinal", "inflated", "inflated-theta"])
def test_it_resumes_at_its_answer_in_another_basis(name, tmp_path, monkeypatch):
    whole = MODELS[name](DATA, checkpoint=tmp_path / "state")
    monkeypatch.setattr("gpuirls.backends.basis._SAMPLE_ROWS", 8)  # as another number of ranks would change them
    same_fit(resumed := MODELS[name](DATA, checkpoint=tmp_path / "state"), whole, 2e-8)
    assert resumed.n_iter == 1


def holds_coefficients(path):
    with archive.reading(path, "checkpoint") as saved:
        return saved["beta"] is not None


def test_after_a_kill_at_any_moment_the_fit_resumes(tmp_path):
    whole, moments, resumed = MODELS["rlm"](DATA), random.Random(0), []
    with subprocess.Popen(
        [sys.executable, "-c", SLOW],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        env=os.environ | ENVIRONMENT,
    ) as server:
        for turn in range(22):
            path, number = tmp_path / f"state-{turn}", signal.SIGKILL if turn < 20 else signal.SIGTERM
            print(path, file=server.stdin, flush=True)
            pid = int(server.stdout.readline())
            while not (path.exists() and (turn % 2 or holds_coefficients(path))):
                time.sleep(0.002)
            time.sleep(moments.uniform(0, 0.008 * whole.n_iter))
            os.kill(pid, number)
            assert int(server.stdout.readline()) in (number, 0)
            resumed.append(MODELS["rlm"](DATA, checkpoint=path))
            close(resumed[-1].params, whole.params, 1e-8)
        print(file=server.stdin, flush=True)
    assert all("resume" in [stage.name for stage in fit.history] for fit in resumed)


def test_it_resumes_on_another_number_of_ranks(tmp_path):
    DATA.to_parquet(tmp_path / "data.parquet", row_group_size=50)
    call = "gpuirls.rlm('y ~ scale(b) + shop', 'data.parquet', checkpoint='state', cov='cluster', groups='cluster', comm=comm"
    on_ranks(3, f"assert not {call}, max_iter=5).converged", cwd=tmp_path)
    on_ranks(
        2,
        f"""
        fit, whole = {call}), gpuirls.rlm('y ~ scale(b) + shop', table(), cov='cluster', groups='cluster')
        same_fit(fit, whole)
        assert fit.n_iter == whole.n_iter - 5
        """,
        cwd=tmp_path,
    )


def test_other_data_and_options_are_refused_and_the_file_is_kept(tmp_path):
    path = tmp_path / "state"
    gpuirls.glm("hit ~ a", DATA, family="binomial", checkpoint=path)
    before = path.read_bytes()
    changes = [
        (DATA.assign(a=DATA.a + 1e-4 * (DATA.index == 9)), {}, "other data"),
        (DATA.assign(hit=DATA.hit.to_numpy()[::-1]), {}, "other data"),
        (DATA[1:], {}, "other data"),
        (DATA, {"link": "probit"}, "link was 'logit'"),
        (DATA, {"weights": "w"}, "weights"),
    ]
    for data, options, message in changes:
        with pytest.raises(gpuirls.DataError, match=message):
            gpuirls.glm("hit ~ a", data, family="binomial", checkpoint=path, **options)
    assert path.read_bytes() == before
    path.write_text("notes")
    with pytest.raises(gpuirls.DataError, match="not a gpuirls checkpoint"):
        gpuirls.glm("hit ~ a", DATA, checkpoint=path)
    assert path.read_text() == "notes"
