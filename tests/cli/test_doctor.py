import json
import sys
from types import SimpleNamespace

import pytest

from gpuirls import versions
from gpuirls.backends.cuda import shard
from gpuirls.backends.cuda.sweeps import Sweeper
from gpuirls.cli import main
from gpuirls.cli.doctor import fits, kernels, models, rates, warming
from gpuirls.engine import panel
from gpuirls_kernels import cpu
from gpuirls_kernels.cpu import sweep
from gpuirls_kernels.rows import generic, glm
from tests.conftest import real_gpus
from tests.support import ROOT, on_ranks
from tests.test_docstrings import MODELS

# An emulated GPU is about a million times slower than a real one.
SMALL = {
    (fits, "ROWS_A_PROCESSOR"): 80,
    (fits, "LARGE_ROWS_A_PROCESSOR"): 150,
    (kernels, "CELLS_A_PROCESSOR"): 200,
    (kernels, "_WIDE_WIDTHS"): (140,),
    (kernels, "_TUNED_WIDTHS"): (15, 100),
    (rates, "CELLS_A_PROCESSOR"): 1000,
    (rates, "SQUARE_SIDE"): 16,
    (rates, "_WIDTHS"): (10, 140),
}


@pytest.fixture
def doctor(capsys, monkeypatch):
    def run(*flags, only=None):
        for (module, name), value in SMALL.items() if not real_gpus() or only else ():
            monkeypatch.setattr(module, name, value)
        if only:
            every = models.trials
            monkeypatch.setattr(models, "trials", lambda rows: {only: every(rows)[only]})
        return main(["doctor", *flags]), capsys.readouterr().out

    return run


def test_without_a_gpu_it_names_the_fix(doctor, emulate):
    emulate(0)
    status, out = doctor()
    assert status == 0 and "No GPU can be used" in out and "No GPU kernel was checked" in out
    status, out = doctor("--require-gpu", "--json")
    assert status == 1 and [check["stage"] for check in json.loads(out)["checks"]] == ["driver"]


def test_it_tries_every_model():
    tried = {trial.run.func.__name__ for trial in models.trials(100).values()}
    assert tried >= {*MODELS, "glm_many"}


def test_its_real_sizes_give_every_thread_several_rows():
    assert fits.ROWS_A_PROCESSOR > 2 * 2048 and 108 * fits.LARGE_ROWS_A_PROCESSOR > 2_000_000


def test_every_model_passes_resident_and_streamed(doctor, cuda, monkeypatch):
    cuda()
    streamed, send, short = [], shard.Shard._send_streamed, fits._short_of_memory
    monkeypatch.setattr(
        fits, "_short_of_memory", lambda gpus, size: streamed.extend([0] * bool(gpus)) or short(gpus, size)
    )
    monkeypatch.setattr(shard.Shard, "_send_streamed", lambda *args: streamed.__setitem__(-1, 1) or send(*args))

    def panel_pieces(*args, make=panel._pieces_on_gpu):
        pieces = make(*args)
        if not all(piece._resident for piece in pieces):
            streamed[-1] = 1
        return pieces

    monkeypatch.setattr(panel, "_pieces_on_gpu", panel_pieces)
    status, out = doctor("--require-gpu", "--json")
    report = json.loads(out)
    assert [check for check in report["checks"] if not check["passed"]] == [] and status == 0 and report["passed"]
    assert len(streamed) > 15 and all(streamed)
    assert {"% of the roofline", "GB/s"} <= {check["unit"] for check in report["checks"]}
    assert "0000:" in report["machine"]["CUDA"][0]


def test_several_gpus_are_checked_alone_and_together(doctor, cuda):
    cuda(2, least=2)
    status, out = doctor("--require-gpu", only="rlm")
    assert status == 0 and "NCCL tree" in out and "FAILED" not in out
    for line in ("GPU 1: syrk Gram", "GPU 1: rlm, streamed", "from CuPy", "all GPUs: rlm", "microseconds"):
        assert line in out


@pytest.mark.parametrize(
    "settings, stage, cause",
    [
        ({"taken": (0,)}, "opening", "exclusive mode"),
        ({"capability": (3, 7)}, "opening", "toolkit"),
        ({"devices": 2, "nccl_fault": "start"}, "merging", "/dev/shm"),
    ],
)
def test_a_failure_names_its_stage_and_likely_cause(settings, stage, cause, doctor, emulate):
    emulate(**settings)
    status, out = doctor("--require-gpu", only="logistic")
    assert status == 1 and out.count("FAILED") == 1 and f"in the {stage} stage" in out
    assert cause in out.partition("Likely cause")[2]


def test_it_notices_a_race_that_only_changes_the_last_bits(doctor, emulate, monkeypatch):
    emulate()
    prepare, calls = Sweeper.prepare, []

    def unsteady(self, request):
        prepare(self, request)
        calls.append(1)
        self._host_beta *= 1 + 1e-15 * (len(calls) % 97)

    monkeypatch.setattr(Sweeper, "prepare", unsteady)
    status, out = doctor("--require-gpu", only="logistic")
    assert status == 1 and "different bits" in out and "A race" in out


@pytest.mark.cuda
def test_ranks_make_one_report(record_property):
    record_property("gpus", "emulated")
    out = on_ranks(
        2,
        """
        from tests.cli.test_doctor import SMALL, main, models
        from tests.emulator import emulated
        for (module, name), value in SMALL.items():
            setattr(module, name, value)
        every = models.trials
        models.trials = lambda rows: {"gee": every(rows)["gee"]}
        with emulated(2) as machine:
            assert main(["doctor", "--require-gpu", "--json"]) == 0 and machine.contexts == {comm.rank}
        """,
    )
    assert {"rank 0, GPU 0", "rank 1, GPU 1", "rank 1, all GPUs"} <= {
        check["place"] for check in json.loads(out)["checks"]
    }


def test_a_mig_slice_is_listed_though_its_cards_memory_is_not(monkeypatch):
    def refuse(handle):
        raise PermissionError("Insufficient Permissions")

    nvml = SimpleNamespace(
        NVMLError=PermissionError,
        nvmlInit=lambda: None,
        nvmlShutdown=lambda: None,
        nvmlSystemGetCudaDriverVersion=lambda: 12040,
        nvmlSystemGetDriverVersion=lambda: "550",
        nvmlDeviceGetCount=lambda: 1,
        nvmlDeviceGetHandleByIndex=lambda index: index,
        nvmlDeviceGetCudaComputeCapability=lambda handle: (8, 0),
        nvmlDeviceGetName=lambda handle: "A100",
        nvmlDeviceGetPciInfo=lambda handle: SimpleNamespace(busId="00000000:17:00.0"),
        nvmlDeviceGetMemoryInfo=refuse,
    )
    monkeypatch.setitem(sys.modules, "pynvml", nvml)
    assert versions.gpus()[1].startswith("00000000:17:00.0: A100, sm_80")


@pytest.mark.cuda
def test_it_compiles_without_a_gpu(doctor):
    status, out = doctor("--compile", "sm_80,sm_90")
    assert status == 0 and out.count("tuned.wide.gram") == 8 and "occupancy" in out


def test_the_gpu_image_has_the_infiniband_libraries():
    included = next(
        line for line in (ROOT / "containers/cuda.def").read_text().splitlines() if line.startswith("Include")
    )
    assert {"libibverbs1", "ibverbs-providers"} <= set(included.split())


def test_precompiling_runs_large_fits_and_every_trial(monkeypatch, capsys):
    every = warming.trials
    monkeypatch.setattr(warming, "trials", lambda rows: {"rlm": every(rows)["rlm"]})
    monkeypatch.setattr(warming, "_FAMILIES", {"binomial": {}})
    monkeypatch.setattr(warming, "_WIDTHS", (7,))
    assert main(["doctor", "--precompile", "--json"]) == 0
    fits = json.loads(capsys.readouterr().out)["fits"]
    assert fits == ["large binomial", "7 columns in C order", "7 columns in F order", "rlm"]
    assert cpu.is_compiled(sweep.terms(generic.score_only(glm.fit("binomial", "logit"))))
