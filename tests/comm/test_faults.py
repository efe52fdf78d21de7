"""No fault hangs the job, leaves a process behind, or damages an earlier file."""

import os
import signal
import time
from pathlib import Path

import pytest

import gpuirls
from tests.support import finish, on_ranks, poisson_step, script, start, table

# Rank 1 meets the fault in its third iteration.
FAULTY = """
import os, signal, time
open(f"pid-{{comm.rank}}", "w").write(str(os.getpid()))
data, calls = share(table(), comm) if comm.rank != 1 else table(), []

def reweight(eta, y):
    calls.append(1)
    if comm.rank == 1 and len(calls) == 3:
        {fault}
    return poisson_step(eta, y)

gpuirls.irls("count ~ a", data, reweight=reweight, comm=comm, timeout={timeout})
"""


def survivors(folder):
    def alive(pid):
        try:
            return "\nState:\tZ" not in Path(f"/proc/{pid}/status").read_text()
        except OSError:
            return False

    pids = [int(file.read_text()) for file in folder.glob("pid-*")]
    assert len(pids) == 3
    for _ in range(100):
        if not any(map(alive, pids)):
            break
        time.sleep(0.1)
    return list(filter(alive, pids))


@pytest.fixture(scope="module", autouse=True)
def compiled():
    """So that no rank is compiling while a short timeout runs."""
    gpuirls.irls("count ~ a", table(), reweight=poisson_step)


@pytest.mark.parametrize(
    "fault, timeout, message, times",
    [
        ("raise KeyError('lost')", 600, "KeyError: 'lost'", 3),
        ("os.kill(os.getpid(), signal.SIGKILL)", 600, "", 0),
        ("os.kill(os.getpid(), signal.SIGSTOP)", 8, "waited 8 s for", 1),
        ("sys.exit(0)", 600, "", 0),
    ],
    ids=["exception", "killed", "stopped", "exits"],
)
def test_a_fault_on_one_rank_ends_them_all(fault, timeout, message, times, tmp_path):
    done = finish(start("-c", script(FAULTY.format(fault=fault, timeout=timeout)), ranks=3, cwd=tmp_path), timeout=120)
    assert done.returncode != 0
    assert done.stderr.count(message) >= times
    assert not survivors(tmp_path)


def test_ctrl_c_ends_every_rank(tmp_path):
    job = start(
        "-c", script(FAULTY.format(fault="open('ready', 'w'); time.sleep(600)", timeout=600)), ranks=3, cwd=tmp_path
    )
    while job.poll() is None and not (tmp_path / "ready").exists():
        time.sleep(0.1)
    os.kill(job.pid, signal.SIGINT)
    assert "KeyboardInterrupt" in finish(job, timeout=60).stderr
    assert not survivors(tmp_path)


def test_errors_and_disagreements_reach_every_rank(tmp_path):
    for index in range(12):
        table(50, index).to_parquet(tmp_path / f"{index:02}.parquet")
    (tmp_path / "11.parquet").write_bytes((tmp_path / "11.parquet").read_bytes()[:-30])
    on_ranks(
        3,
        """
        data, odd = table(), comm.rank == 1
        x = data[["a", "b"]].to_numpy()
        cases = {
            "11.parquet could not be read": lambda: gpuirls.glm("y ~ a", ".", comm=comm),
            "disagree on family": lambda: gpuirls.glm("hit ~ a", data, family="poisson" if odd else "binomial", comm=comm),
            "disagree on tol": lambda: gpuirls.glm("y ~ a", data, tol=1e-3 if odd else 1e-8, comm=comm),
            "disagree on the model": lambda: (gpuirls.rlm if odd else gpuirls.glm)("y ~ a", data, comm=comm),
            "disagree on the formula": lambda: gpuirls.glm("y ~ b" if odd else "y ~ a", data, comm=comm),
            "disagree on weights": lambda: gpuirls.glm(x, data.y, weights=data.w if odd else None, comm=comm),
            "'poison' is not one of": lambda: gpuirls.glm("y ~ a", data, family="poison" if odd else "gaussian", comm=comm),
            "1 against 2": lambda: gpuirls.glm(x[:, : 2 - odd], data.y, comm=comm),
            "no column 'a'": lambda: gpuirls.glm("y ~ a", data.drop(columns="a") if odd else data, comm=comm),
            "differ in their columns": lambda: gpuirls.glm("y ~ .", data[["y", "a", "b"][: 3 - odd]], comm=comm),
            "numbers in some files or ranks and text in others": lambda: gpuirls.glm("y ~ a", data.assign(a=data.shop) if odd else data, comm=comm),
            "in row 0 on rank 1": lambda: gpuirls.glm("count ~ a", data.assign(count=-1) if odd else data, family="poisson", comm=comm),
        }
        for expected, call in cases.items():
            message = refusal(call)
            assert expected in message and set(comm.allgather(message)) == {message}, message
        assert gpuirls.glm("y ~ a", data, comm=comm).nobs == 1200
        """,
        cwd=tmp_path,
    )
