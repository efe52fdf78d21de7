"""Dask collections where no client is running."""

import dask.array as da
import dask.dataframe as dd

import gpuirls
from tests.support import close, same_fit, table

DATA = table()
X, Y = DATA[["a", "b"]].to_numpy(), DATA["count"].to_numpy()


def test_this_process_reads_each_partition():
    frame = dd.from_pandas(DATA, 4)
    fit, alone = gpuirls.glm("y ~ a + shop", frame, weights=frame.w), gpuirls.glm("y ~ a + shop", DATA, weights="w")
    same_fit(fit, alone)
    close(fit.predict().compute(), alone.predict())
    close(fit.anova(), alone.anova())
    same_fit(gpuirls.glm(da.from_array(X, 50), Y), gpuirls.glm(X, Y))
