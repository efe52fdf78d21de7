"""`report` on a problem with several predictors, whose solution is known."""

from types import SimpleNamespace

import numpy as np
import pytest
import scipy.linalg

import gpuirls
from gpuirls.backends.basis import Basis
from gpuirls.design.layout import Layout
from gpuirls.fitting.report import report
from gpuirls.solvers.factor import cholesky, from_triangle
from gpuirls.solvers.irls import Outcome
from gpuirls.solvers.problem import Facts, Problem
from tests.support import close

BASIS = Basis(Layout.plain(("a", "b"), intercept=True), np.array([0.0, 3.0, -20.0]), np.array([1.0, 0.5, 4.0]))
NAMES = tuple(f"{label}:{name}" for label in "yz" for name in BASIS.layout.names)
TO_USER = scipy.linalg.block_diag(*[np.column_stack([BASIS.to_user(unit) for unit in np.eye(3)])] * 2)
ROWS = np.random.default_rng(0).standard_normal((40, 6))


@pytest.mark.parametrize("by_qr", [False, True])
@pytest.mark.parametrize("estimated", [[True, True, True], [True, True, False]])
def test_each_predictor_gets_its_own_block(by_qr, estimated, tmp_path):
    allowed, warned = np.tile(estimated, 2), []
    triangle = np.linalg.qr(ROWS, mode="r")
    factor = from_triangle(triangle, allowed, np.zeros(6)) if by_qr else cholesky(ROWS.T @ ROWS, allowed)
    engine = SimpleNamespace(basis=BASIS, warn=warned.append)
    problem = Problem(engine, None, None, Facts(predictors=2))
    problem.allowed = lambda size=None: allowed
    point, beta = SimpleNamespace(sums=SimpleNamespace(count=40.0)), np.arange(1.0, 7.0) * allowed
    solution = SimpleNamespace(beta=beta, point=point, factor=factor, outcome=Outcome.CONVERGED, iterations=1)

    report(problem, solution, 1.0, names=NAMES, details={"classes": list("xyz")}).save(tmp_path / "fit")
    fit = gpuirls.load(tmp_path / "fit")

    params, cov = TO_USER @ beta, TO_USER @ factor.inverse @ TO_USER.T
    close(fit.params, np.where(allowed, params, np.nan))
    close(fit.cov_params(), np.where(np.outer(allowed, allowed), cov, np.nan))
    assert fit.wald_test("z:Intercept").statistic == pytest.approx(params[3] ** 2 / cov[3, 3])
    assert fit.df_resid == 40 - allowed.sum()
    assert ["y:b" in str(warning) and "z:b" in str(warning) for warning in warned] == [True] * (not allowed.all())
