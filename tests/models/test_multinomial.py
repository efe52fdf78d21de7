import numpy as np
import pytest
import scipy.linalg
from scipy.special import softmax

import gpuirls
from gpuirls.backends.cpu import CpuBackend
from gpuirls.backends.request import Gram
from gpuirls_bench import simulate
from tests.support import close, on_ranks, same_fit


def fit(x, y, **options):
    return gpuirls.glm(x, y, family="multinomial", **options)


def test_a_large_fit_takes_one_exact_hessian(monkeypatch):
    x = simulate.columns(60_000, 12)
    y, grams, sweep = simulate.classes(x, 5), [], CpuBackend.sweep
    plain = fit(x, y, solver="cholesky")
    monkeypatch.setattr(CpuBackend, "sweep", lambda self, request: grams.append(request.gram) or sweep(self, request))
    same_fit(fit(x, y), plain)
    assert grams.count(Gram.EXACT) == 1


def test_a_class_that_a_sample_misses_changes_nothing():
    x = simulate.columns(60_000, 12)
    y = simulate.classes(x, 3)
    y[::1500] = 3
    same_fit(fit(x, y), fit(x, y, solver="cholesky"))


def test_a_hundred_classes():
    x = simulate.columns(8000, 3)
    y = simulate.classes(x, 100)
    found, design = fit(x, y), np.column_stack([np.ones(len(x)), x])
    chance = softmax(np.column_stack([np.zeros(len(x)), design @ found.params.reshape(99, 4).T]), axis=1)[:, 1:]
    assert found.converged and np.abs(((y[:, None] == np.arange(1, 100)) - chance).T @ design).max() < 1e-8
    products = (chance[:, :, None] * design[:, None]).reshape(len(x), -1)
    hessian = scipy.linalg.block_diag(*((design.T * own) @ design for own in chance.T)) - products.T @ products
    close(found.bse, np.sqrt(np.linalg.inv(hessian).diagonal()), 1e-7)


def test_a_hessian_that_cannot_be_held_is_refused():
    x = np.zeros((4000, 3000), np.float32)
    with pytest.raises(gpuirls.DataError, match=r"297,099 columns, for the 100 classes.*lbfgs"):
        fit(x, np.arange(4000) % 100)


def nearly_aliased(gap):
    """Well-conditioned columns, a response, and the matrix that makes the columns nearly aliased."""
    x = simulate.columns(300, 3)
    return x, simulate.classes(x, 4), np.array([[1, 1, 0], [0, gap, 0], [0, 0, 1.0]])


def check_against_well_conditioned(gap, **options):
    x, y, mix = nearly_aliased(gap)
    exact, found = fit(x, y, device="cpu"), fit(x @ mix, y, **options)
    back = np.kron(np.eye(3), scipy.linalg.block_diag(1, np.linalg.inv(mix)))
    errors = np.linalg.norm(back @ np.linalg.cholesky(exact.cov_params()), axis=1)
    assert found.converged
    np.testing.assert_allclose(found.bse, errors, rtol=1e-14 / gap + 1e-8)
    assert (np.abs(found.params - back @ exact.params) < (1e-14 / gap + 1e-8) * errors).all()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("gap, solver", [(1e-4, "auto"), (1e-7, "auto"), (1e-9, "auto"), (1, "qr")])
def test_nearly_aliased_columns_keep_their_digits(gap, solver):
    check_against_well_conditioned(gap, solver=solver)


def test_the_qr_path_runs_on_cuda(cuda):
    check_against_well_conditioned(1e-7, device=cuda(2))


def test_an_aliased_column_beside_a_nearly_aliased_one():
    x, y, mix = nearly_aliased(1e-7)
    with pytest.warns(gpuirls.RankWarning, match="1:x4, 2:x4, 3:x4"):
        found = fit(np.column_stack([x @ mix, 2 * x[:, 2]]), y)
    close(found.bse.reshape(3, 5)[:, :4].ravel(), fit(x @ mix, y).bse, 1e-6)


def test_separation_names_the_column_and_no_intercept():
    x, y, _ = nearly_aliased(1)
    with pytest.warns(gpuirls.SeparationWarning, match="x4") as caught:
        found = fit(np.column_stack([x, y == 2]), y)
    assert not found.converged and "Intercept" not in str(caught[0].message)


def test_the_shortcut_and_the_qr_path_serve_ranks():
    on_ranks(
        3,
        """
        from gpuirls_bench import simulate
        x = simulate.columns(60_000, 12)
        y = simulate.classes(x, 5)
        plain = gpuirls.glm(x, y, family="multinomial", solver="cholesky")
        for solver in ("qr", "auto"):
            fit = gpuirls.glm(share(x, comm), share(y, comm), family="multinomial", solver=solver, comm=comm)
            same_fit(fit, plain)
        assert [stage.name for stage in fit.history].count("irls") == 1
        """,
    )
