"""Dask collections where no client is running."""

import dask.array as da
import dask.dataframe as dd
import pytest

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


CHANGES = {
    "filter": lambda frame: frame[frame.a > frame.a.mean()],
    "assign": lambda frame: frame.assign(a=frame.a * 2),
    "set_index": lambda frame: frame.set_index("cost"),
}


@pytest.mark.parametrize("has_divisions", [True, False])
@pytest.mark.parametrize("change", CHANGES)
def test_values_by_row_follow_files_that_dask_fuses(change, has_divisions, tmp_path):
    """Dask joins small Parquet files into fewer partitions when few of their columns are read."""
    dd.from_pandas(DATA.select_dtypes("number"), 9).to_parquet(tmp_path)
    frame = CHANGES[change](dd.read_parquet(tmp_path, calculate_divisions=has_divisions))
    rows, fit = frame.compute(), gpuirls.wls("y ~ a", DATA)
    assert frame[["y", "a"]].optimize().npartitions < frame.npartitions
    predicted = fit.predict(frame)
    assert (predicted.npartitions, predicted.known_divisions) == (frame.npartitions, frame.known_divisions)
    close(frame.assign(predicted=predicted).compute().predicted, fit.predict(rows))
    close(fit.predict_interval(frame).compute(), fit.predict_interval(rows))
    close(
        gpuirls.wls("y ~ a", frame, weights=frame.w).residuals().compute(),
        gpuirls.wls("y ~ a", rows, weights="w").residuals(),
    )


def test_a_prediction_joins_its_table_though_the_index_repeats(tmp_path):
    dd.from_pandas(DATA.select_dtypes("number"), 9).to_parquet(tmp_path, write_index=False)
    frame, fit = dd.read_parquet(tmp_path), gpuirls.wls("y ~ a", DATA)
    joined = frame.assign(predicted=fit.predict(frame))
    close(joined.compute().predicted, fit.predict())
    close(joined[["b", "predicted"]].compute().predicted, fit.predict())
