"""What `doctor` finds: facts about the machine, and the outcome of each check."""

import enum
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import click

from gpuirls.arrays import INSTALL_CUDA

_TOPIC_WIDTH = 11


class Stage(enum.StrEnum):
    """In the order in which they run. Each needs those before it."""

    DRIVER = "driver"
    OPENING = "opening"
    KERNELS = "kernels"
    LIBRARIES = "libraries"
    MODELS = "models"
    TRANSFERS = "transfers"
    MERGING = "merging"
    RATES = "rates"


_REPORT_IT = "Please report it, with the output of gpuirls doctor --require-gpu --json."

# The first whose pattern is in the error's text gives the cause. Failing that, the stage does.
_CAUSE_BY_ERROR = {
    r"ImportError|ModuleNotFoundError|libcu(blas|solver)": f"A CUDA library is missing. {INSTALL_CUDA}",
    r"too little free memory|OutOfMemory": "Another process is using the GPU's memory: see nvidia-smi.",
    r"DevicesUnavailable|DEVICE_UNAVAILABLE": "Another process holds the GPU in exclusive mode: see nvidia-smi.",
    r"InsufficientDriver|NO_BINARY|INVALID_IMAGE|CCSupport|ptxas": (
        "The driver is missing, or does not match the toolkit and the GPU. Install the extra for its CUDA version."
    ),
    r"ECC|uncorrectable": "The GPU's memory has failed: see nvidia-smi -q -d ECC.",
    r"NCCL": "NCCL cannot reach its peers. Check /dev/shm's size and NCCL_SOCKET_IFNAME, and rerun with NCCL_DEBUG=WARN.",
    r"Illegal|ILLEGAL": f"A kernel went out of bounds, and every later check in this process will fail too. {_REPORT_IT}",
    r"different bits": f"A race in a kernel or between two streams, or a failing GPU. {_REPORT_IT}",
}
_CAUSE_BY_STAGE = {
    Stage.DRIVER: "The driver is missing, the job has no GPU, or the container lacks --nv.",
    Stage.OPENING: "The GPU is taken, full, or not supported by the toolkit.",
    Stage.KERNELS: f"A kernel is wrong on this kind of GPU. {_REPORT_IT}",
    Stage.LIBRARIES: f"cuBLAS or cuSOLVER does not suit the driver. {INSTALL_CUDA}",
    Stage.MODELS: f"A model's own work on the GPU is wrong. {_REPORT_IT}",
    Stage.TRANSFERS: f"A copy to the GPU is not waited for. {_REPORT_IT}",
    Stage.MERGING: f"The GPUs' sums are merged wrongly. Try reduce='native'. {_REPORT_IT}",
    Stage.RATES: f"A measurement could not run. {_REPORT_IT}",
}


class Check(NamedTuple):
    stage: Stage
    name: str
    measure: Callable[[], float]  # gives an error against the CPU or, with a `unit`, a rate
    allowed: float = float("inf")
    unit: str = ""


class Finding(NamedTuple):
    stage: Stage
    place: str
    name: str
    passed: bool
    value: float | None = None
    unit: str = ""
    problem: str = ""
    likely_cause: str = ""

    def __str__(self) -> str:
        if not self.passed:
            heading = f"{self.place}: {self.name}, in the {self.stage} stage: {self.problem}"
            return f"{'FAILED':<{_TOPIC_WIDTH}}{heading}\n{'':<{_TOPIC_WIDTH}}Likely cause: {self.likely_cause}"
        if self.unit:
            return f"{'measured':<{_TOPIC_WIDTH}}{self.place}: {self.name}: {self.value:,.3g} {self.unit}"
        return f"{'ok':<{_TOPIC_WIDTH}}{self.place}: {self.name} ({self.value:.0e})"


def failure(stage: Stage, place: str, name: str, problem: str) -> Finding:
    known = (cause for pattern, cause in _CAUSE_BY_ERROR.items() if re.search(pattern, problem))
    return Finding(stage, place, name, False, problem=problem, likely_cause=next(known, _CAUSE_BY_STAGE[stage]))


def _outcome(check: Check, place: str) -> Finding:
    try:
        value = float(check.measure())
    except Exception as error:
        return failure(check.stage, place, check.name, f"{type(error).__name__}: {' '.join(str(error).split())}")
    if not value <= check.allowed:
        return failure(check.stage, place, check.name, f"it differs from the CPU by {value:.0e}")
    return Finding(check.stage, place, check.name, True, value, check.unit)


@dataclass
class Report:
    """One rank's. It prints as it grows, so that a hang shows where it is."""

    prints_all: bool
    prints_failures: bool
    facts: dict[str, list[str]] = field(default_factory=dict)
    findings: list[Finding] = field(default_factory=list)

    def say(self, topic: str, text: str) -> None:
        self.facts.setdefault(topic, []).append(text)
        if self.prints_all:
            click.echo(f"{topic:<{_TOPIC_WIDTH}}{text}")

    def add(self, finding: Finding) -> bool:
        self.findings.append(finding)
        if self.prints_all or (self.prints_failures and not finding.passed):
            click.echo(str(finding))
        return finding.passed

    def run(self, checks: Iterable[Check], place: str) -> bool:
        """Whether all passed. It runs them all."""
        return all([self.add(_outcome(check, place)) for check in checks])
