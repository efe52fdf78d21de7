"""On Dask's workers, every model and every method gives the answer of one process, and the rows stay where they are."""

from concurrent.futures import ThreadPoolExecutor

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import gpuirls
from gpuirls.workers import launch
from tests.support import MODELS, _measurements, close, curve, same_fit, table
from tests.workers.clusters import array_on, cluster_of, frame_on

DATA = table().assign(block=np.arange(400) % 37)
X, Y = DATA[["a", "b"]].to_numpy(), DATA["count"].to_numpy()
TOLERANCE = 1e-9


def same(found, expected):
    same_fit(found, expected, TOLERANCE / 10)  # which allows ten times as much in the standard errors
    assert found.nobs == expected.nobs


@pytest.fixture(scope="module")
def client():
    with cluster_of(3) as client:
        yield client


def test_every_model(client):
    frame = frame_on(client, DATA)
    for name in MODELS.keys() - {"nls", "mle", "recovery"}:  # mle is given no rows, and the other two take arrays
        options = {"tol": 1e-12} if name == "owl-qn" else {}  # it stops within tol of the answer, and no nearer
        print(name)
        fit = MODELS[name](frame, **options)
        same(fit, MODELS[name](DATA, **options))
        assert fit.topology == "3 ranks x 1 CPU thread, tree over Dask"

    unordered = {"family": "binomial", "groups": "cluster", "corr": "ar1"}
    same(gpuirls.gee("hit ~ a", frame, **unordered), gpuirls.gee("hit ~ a", DATA, **unordered))
    fit = gpuirls.nls(curve, frame.a, frame.cost, start=[1, 0], norm="bisquare")
    same(fit, MODELS["nls"](DATA))
    close(fit.predict().compute(), curve(DATA.a, fit.params))
    same(gpuirls.sparse_recovery(*(array_on(client, own) for own in _measurements(DATA))), MODELS["recovery"](DATA))
    counts = DATA[["c1", "c2", "c3"]].to_numpy()
    same(gpuirls.rcm(array_on(client, counts), X), gpuirls.rcm(counts, X))
    scores = gpuirls.leverage_scores(array_on(client, X))
    assert isinstance(scores, da.Array)
    close(scores.compute(), gpuirls.leverage_scores(X), TOLERANCE)


def test_arrays_and_their_vectors(client):
    frame, x = frame_on(client, DATA), array_on(client, X)
    options = {"family": "poisson", "cov": "cluster"}
    expected = gpuirls.glm(X, Y, weights=DATA.w, groups=[DATA.cluster, DATA.block], **options)
    # On the client, cut alike, cut otherwise, and a frame's column.
    same(gpuirls.glm(x, Y, weights=list(DATA.w), groups=[DATA.cluster, DATA.block], **options), expected)
    blocks = da.from_array(X, (70, 1))
    y, weights = da.from_array(Y, 33), dd.from_pandas(DATA, 2).w
    same(
        gpuirls.glm(blocks, y, weights=weights, groups=[da.from_array(DATA.cluster.values), DATA.block], **options),
        expected,
    )
    named = gpuirls.glm(
        frame[["a", "b"]], frame["count"], weights=frame.w, groups=[frame.cluster, frame.block], **options
    )
    assert named.names == ("Intercept", "a", "b")
    close(named.bse, expected.bse, TOLERANCE)
    same(
        gpuirls.glm(x, frame.kind, family="multinomial"),
        gpuirls.glm(X, DATA.kind, family="multinomial"),
    )

    sparse = da.from_array(X, (90, 2)).map_blocks(scipy.sparse.csr_array, meta=scipy.sparse.csr_array((0, 0)))
    same(gpuirls.wls(sparse, Y), gpuirls.wls(X, Y))
    banded = gpuirls.Banded([2 + DATA.w, -DATA.w[:-1] / 4])
    differences = scipy.sparse.diags_array([1.0, -0.6], offsets=[1, 0], shape=(399, 400))
    for own in ({"weights": banded}, {"transform": differences, "weights": DATA.w.to_numpy()[1:]}):
        same(gpuirls.wls(x, Y, **own), gpuirls.wls(X, Y, **own))

    with pytest.raises(gpuirls.DataError, match="y has 399 values, but there are 400 rows"):
        gpuirls.wls(x, Y[1:])
    with pytest.raises(gpuirls.DataError, match=r"weights has \d+ values in partition \d, but there are"):
        gpuirls.wls("y ~ a", frame, weights=dd.from_pandas(DATA, frame.npartitions).w)
    with pytest.raises(gpuirls.DataError, match="'x1' is nan in row 3 of partition 1"):
        gpuirls.wls(array_on(client, np.where(np.arange(400)[:, None] == 43, np.nan, X)), Y)


def test_columns_of_files_that_dask_fuses_stay_paired(client, tmp_path):
    dd.from_pandas(DATA.select_dtypes("number"), 9).to_parquet(tmp_path)
    frame = dd.read_parquet(tmp_path).set_index("cost")
    same(gpuirls.wls(frame[["a", "b"]], frame.y, weights=frame.w), gpuirls.wls("y ~ a + b", DATA, weights="w"))


def test_many_fits(client):
    frame, both = frame_on(client, DATA), DATA[["y", "cost"]].to_numpy()
    for fit in (
        lambda data, x: gpuirls.glm_many("y + cost ~ a", data),
        lambda data, x: gpuirls.glm_many("count ~ a", data, by="shop", family="poisson"),
        lambda data, x: gpuirls.glm_many(x, both),
        lambda data, x: gpuirls.quantile("y ~ a", data, tau=[0.2, 0.6]),
    ):
        found, expected = fit(frame, array_on(client, X)), fit(DATA, X)
        assert found.keys == expected.keys
        for member, alone in zip(found, expected, strict=True):
            same(member, alone)
    close(found[1].predict().compute(), expected[1].predict())


def test_methods_that_refit(client):
    def fitted(data):
        return gpuirls.glm("count ~ a + shop", data, family="poisson", offset=DATA.exposure.to_numpy())

    fit, alone = fitted(frame_on(client, DATA)), fitted(DATA)
    for method in (
        lambda own: own.anova(),
        lambda own: own.drop1(),
        lambda own: own.margins(),
        lambda own: own.conf_int(method="profile"),
        lambda own: own.bootstrap(8).params,
        lambda own: own.bootstrap(8, groups="cluster").params,
        lambda own: own.plot_prediction("a").axes[0].lines[0].get_ydata(),
    ):
        close(method(fit), method(alone), 1e-8)
    close(alone.anova(frame_on(client, DATA), offset=DATA.exposure), alone.anova(), 1e-8)
    matrix = gpuirls.glm(array_on(client, X), Y, family="poisson")
    close(matrix.margins(), gpuirls.glm(X, Y, family="poisson").margins(), 1e-8)


def test_values_by_row_are_lazy(client):
    data = DATA.set_axis(DATA.index * 2)
    frame = dd.from_pandas(data, 5)
    fit, alone = (gpuirls.glm("count ~ a + shop", own, family="poisson", offset="exposure") for own in (frame, data))
    assert isinstance(fit.predict(), dd.Series)
    pd.testing.assert_series_equal(fit.predict().compute(), pd.Series(alone.predict(), data.index, name="prediction"))
    close(frame.assign(mean=alone.predict(frame))["mean"].compute(), alone.predict())
    close(fit.predict(frame, offset=data.w.to_numpy()).compute(), alone.predict(data, offset="w"))
    close(fit.predict(data[:7]), alone.predict()[:7])
    pd.testing.assert_frame_equal(fit.predict_interval(frame).compute(), alone.predict_interval(data))
    close(fit.residuals().compute(), alone.residuals())
    close(fit.leverage().compute(), alone.leverage())
    with pytest.raises(gpuirls.DataError, match="no column 'shop'"):  # at once, and not when it is computed
        fit.predict(frame[["a", "exposure"]])

    classes = MODELS["multinomial"](frame).predict().compute()
    assert list(classes) == ["prediction[x]", "prediction[y]", "prediction[z]"]
    close(classes, MODELS["multinomial"](data).predict())
    survival = MODELS["weibull"](data)
    close(
        survival.predict(frame, kind="survival", time=[1, 2]).compute(), survival.predict(kind="survival", time=[1, 2])
    )
    matrix = gpuirls.rlm(array_on(client, X), Y)
    assert isinstance(matrix.predict(), da.Array) and matrix.predict().shape == (400,)
    close(matrix.robust_weights().compute(), gpuirls.rlm(X, Y).robust_weights())


def test_errors_warnings_and_variables_cross(client):
    knot = 14  # noqa: F841

    def hinge(values, at):
        return np.maximum(values - at, 0)

    gappy = DATA.assign(a=DATA.a.mask(DATA.index % 50 == 0))
    with pytest.warns(UserWarning, match="8 incomplete rows") as caught:
        fit = gpuirls.glm("y ~ a + hinge(b, knot)", frame_on(client, gappy))
    assert [warning.filename for warning in caught] == [__file__]
    same(fit, gpuirls.glm("y ~ a + hinge(b, knot)", gappy.dropna()))
    close(fit.predict(DATA[:3]), fit.params @ [[1] * 3, DATA.a[:3], hinge(DATA.b[:3], 14)])
    frame = frame_on(client, DATA)
    same(gpuirls.glm("y ~ . - b", frame[["y", "a", "b", "shop"]]), gpuirls.glm("y ~ a + shop", DATA))
    with pytest.raises(gpuirls.DataError, match="no column 'shap'. Did you mean 'shop'"):
        gpuirls.glm("y ~ shap", frame)
    with pytest.raises(gpuirls.DataError, match="There are no rows"):
        gpuirls.glm("y ~ a", frame[frame.a > 99])
    with pytest.raises(ZeroDivisionError):
        gpuirls.glm("y ~ a", frame.map_partitions(lambda part: 1 / 0, meta=DATA[:0]))
    with pytest.raises(gpuirls.DataError, match=r"persist\(\)"):
        gpuirls.Dataset(frame)


def _transfers(dask_worker):
    return dask_worker.state.transfer_incoming_count_total


def test_partitions_stay_and_unused_columns_are_not_computed(client):
    frame = frame_on(client, DATA, holders=(0, 2, 0, 2, 0, 2))
    before = client.run(_transfers)
    fit = gpuirls.glm("y ~ a + shop", frame)
    assert fit.topology.startswith("2 ranks") and client.run(_transfers) == before
    same(fit, gpuirls.glm("y ~ a + shop", DATA))
    same(gpuirls.glm("y ~ a + shop", frame_on(client, DATA, holders=[1] * 6)), fit)
    poisoned = frame.assign(unused=frame.a.map(lambda value: 1 / 0, meta=("a", float)))
    same(gpuirls.glm("y ~ a + shop", poisoned), fit)


def test_no_row_reaches_the_client(client):
    sizes, unpack = [], launch.unpack
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(launch, "unpack", lambda parcel, own: sizes.append(len(parcel)) or unpack(parcel, own))
        for rows in (400, 40_000):
            x = da.random.default_rng(0).standard_normal((rows, 3), chunks=(rows // 5, 3))
            gpuirls.rlm(x[:, :2], x[:, 2], weights=x[:, 0] ** 2)
            gpuirls.glm_many(x[:, :1], x[:, 1:])
            gpuirls.glm("c ~ a + b", dd.from_dask_array(x, columns=list("abc")), cov="HC1")
    assert max(sizes) < 20_000 and np.abs(np.subtract(sizes[3:], sizes[:3])).max() < 1000


def test_fits_at_once_and_inside_tasks(client):
    names = ["logistic", "rlm", "poisson-factors", "quantile"]
    frames = [frame_on(client, DATA, np.roll([0, 1, 2, 2, 1, 0], shift)) for shift in range(len(names))]
    with ThreadPoolExecutor(len(names)) as threads:
        fits = list(threads.map(lambda name, frame: MODELS[name](frame), names, frames))
    for name, fit in zip(names, fits, strict=True):
        same(fit, MODELS[name](DATA))
    inside = client.submit(lambda: gpuirls.glm("y ~ a", dd.from_pandas(table(), 6)))
    same(inside.result(), gpuirls.glm("y ~ a", DATA))


def test_rows_in_order_move_as_little_as_they_must():
    assert launch.assignment(["b", "a", "b", "a"], in_order=False) == {"b": [0, 2], "a": [1, 3]}
    assert launch.assignment(["b", "a", "b", "a"], in_order=True) == {"b": [0, 1], "a": [2, 3]}
    assert launch.assignment(["ab"] * 4, in_order=False) == {"a": [0, 2], "b": [1, 3]}
