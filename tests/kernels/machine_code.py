"""Reading a compiled kernel's machine code."""

import re
import subprocess
from pathlib import Path

from gpuirls_kernels.cuda import build


def machine_code(code, target, folder):
    import nvidia

    tool = next(path for root in nvidia.__path__ for path in Path(root).glob("*/bin/nvdisasm"))
    (folder / "kernel.cubin").write_bytes(build(code, target).cubin)
    return subprocess.run([tool, "-c", folder / "kernel.cubin"], capture_output=True, text=True, check=True).stdout


def loops(text):
    """The instructions of each loop, from a label to the last branch back to it."""
    lines = [line.strip() for line in text.splitlines() if re.match(r"\s*(/\*[0-9a-f]{4}\*/|\.L_x_\d+:)", line)]
    labels, found = {line[:-1]: at for at, line in enumerate(lines) if line.endswith(":")}, {}
    for at, line in enumerate(lines):
        if (branch := re.search(r"BRA.*\((\.L_x_\d+)\)", line)) and labels.get(branch[1], at) < at:
            found[branch[1]] = [each for each in lines[labels[branch[1]] : at + 1] if not each.endswith(":")]
    return list(found.values())


def main_loops(text):
    """Without the branches back from what follows the last exit, which is code for slow paths."""
    return loops(text[: text.rindex("EXIT")])
