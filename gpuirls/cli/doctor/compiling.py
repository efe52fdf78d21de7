"""`doctor --compile`, which needs no GPU."""

import importlib.util
import re

import click

from gpuirls.arrays import INSTALL_CUDA
from gpuirls.errors import DataError, DeviceError, first_line
from gpuirls_kernels.cuda import Capability, build, catalog


def _architectures(text: str) -> list[Capability]:
    found = [re.fullmatch(r"sm_(\d{1,2})(\d)", word.strip()) for word in text.split(",")]
    if not all(found):
        raise DataError(f"--compile takes architectures such as sm_80,sm_90, not {text!r}.")
    return [(int(match[1]), int(match[2])) for match in found if match]


def compile_kernels(targets: str, prints: bool) -> list[dict[str, object]]:
    """What each kernel needs of each architecture."""
    architectures, rows = _architectures(targets), []
    if importlib.util.find_spec("numba_cuda") is None:
        raise DeviceError(f"Compiling needs numba-cuda. {INSTALL_CUDA}")
    if prints:
        click.echo(f"{'target':<8}{'kernel':<44}{'registers':>10}{'spills':>8}{'shared':>8}{'occupancy':>11}")
    for capability in architectures:
        for code in catalog.kernels(capability):
            target, label = "sm_{}{}".format(*capability), catalog.label(code)
            try:
                used = catalog.usage(build(code, capability), capability)
            except Exception as error:
                raise DeviceError(f"{label} did not compile for {target}: {first_line(error)}") from None
            rows.append({"target": target, "kernel": label, **used._asdict()})
            if prints:
                figures = f"{used.registers:>10}{used.spilled:>8}{used.shared:>8}{used.occupancy:>11.0%}"
                click.echo(f"{target:<8}{label:<44}{figures}")
    return rows
