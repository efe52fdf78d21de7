"""Three hosts, made of network namespaces, with MPI over TCP. It needs root and iproute2."""

import json
import os
import shutil
import subprocess
import sys
import time

import pytest

import gpuirls
from tests.support import ENVIRONMENT, MPIEXEC, close, finish, poisson_step, script, table

HOSTS = [f"gpuirls-{os.getpid()}-{index}" for index in range(3)]
HUB = f"gpuirls-{os.getpid()}-hub"
OVER_TCP = {
    "MPIR_CVAR_NOLOCAL": "1", "MPIR_CVAR_CH4_NETMOD": "ofi", "FI_PROVIDER": "tcp", "FI_TCP_IFACE": "eth0",
    "UCX_TLS": "tcp", "UCX_NET_DEVICES": "eth0",
}  # fmt: skip


def ip(namespace, line):
    return subprocess.run(["ip", "-n", namespace, *line.split()], check=True, capture_output=True, text=True).stdout


@pytest.fixture
def network():
    if not shutil.which("ip") or subprocess.run(["ip", "netns", "add", HUB], capture_output=True).returncode:
        pytest.skip("making network namespaces needs root and iproute2")
    try:
        ip(HUB, "link add bridge up type bridge")
        for index, host in enumerate(HOSTS):
            subprocess.run(["ip", "netns", "add", host], check=True)
            ip(HUB, f"link add port{index} master bridge up type veth peer name eth0 netns {host}")
            for line in (f"address add 10.77.0.{index + 1}/24 dev eth0", "link set eth0 up", "link set lo up"):
                ip(host, line)
        yield
    finally:
        for namespace in (*HOSTS, HUB):
            subprocess.run(["ip", "netns", "delete", namespace], capture_output=True)


def launch(*arguments, cwd):
    programs = [
        word for host in HOSTS for word in (":", "-n", "1", "ip", "netns", "exec", host, sys.executable, *arguments)
    ]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "stdin": subprocess.DEVNULL, "text": True}
    return subprocess.Popen([MPIEXEC, *programs[1:]], env=os.environ | ENVIRONMENT | OVER_TCP, cwd=cwd, **pipes)


def test_a_fit_over_tcp_gives_one_process_answer(network, tmp_path):
    table(3000).to_parquet(tmp_path / "data.parquet", row_group_size=500)
    done = finish(
        launch(
            "-m",
            "gpuirls",
            "fit",
            "data.parquet",
            "--formula",
            "y ~ a + shop",
            "--model",
            "rlm",
            "--json",
            cwd=tmp_path,
        )
    )
    assert done.returncode == 0, done.stderr
    close(json.loads(done.stdout)["params"], gpuirls.rlm("y ~ a + shop", table(3000)).params)
    assert json.loads(ip(HUB, "-s -j link show port0"))[0]["stats64"]["rx"]["bytes"] > 100_000


def test_a_cut_link_ends_the_job_within_the_timeout(network, tmp_path):
    gpuirls.irls("count ~ a", table(), reweight=poisson_step)
    code = """
        import time
        def reweight(eta, y):
            open("running", "w")
            while not os.path.exists("cut"):
                time.sleep(0.05)
            return poisson_step(eta, y)
        gpuirls.irls("count ~ a", table(), reweight=reweight, comm=comm, timeout=10)
    """
    job = launch("-c", script(code), cwd=tmp_path)
    while job.poll() is None and not (tmp_path / "running").exists():
        time.sleep(0.1)
    ip(HUB, "link set port1 nomaster")
    (tmp_path / "cut").touch()
    done = finish(job, timeout=60)
    assert done.returncode != 0 and "waited 10 s for" in done.stderr
    time.sleep(1)
    assert not any(subprocess.run(["ip", "netns", "pids", host], capture_output=True).stdout for host in HOSTS)
