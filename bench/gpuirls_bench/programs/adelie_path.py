"""adelie's logistic path, with the arguments of `race.R`. It needs NumPy 1, so it imports nothing of gpuirls."""

import os
import sys
import time
from pathlib import Path

import numpy as np


def main(folder: Path, tol: float) -> None:
    import adelie

    y, x, alphas, (l1_ratio,) = (np.fromfile(folder / name) for name in ("y", "x", "alpha", "l1_ratio"))
    threads = int(os.environ["OMP_NUM_THREADS"])
    matrix = adelie.matrix.dense(x.reshape(-1, len(y)).T, n_threads=threads)
    options = {"lmda_path": alphas, "alpha": l1_ratio, "early_exit": False, "progress_bar": False, "n_threads": threads}
    print("ready", flush=True)
    began = time.perf_counter()
    path = adelie.grpnet(matrix, adelie.glm.binomial(y), tol=tol, **options)
    seconds = time.perf_counter() - began
    print(seconds, *np.column_stack([path.intercepts, path.betas.toarray()]).ravel().tolist())


if __name__ == "__main__":
    main(Path(sys.argv[1]), float(sys.argv[4]))
