"""The tuned kernels: their sums, when a fit uses them, and what becomes of one that gives a wrong answer."""

import re
import sys
import textwrap
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from scipy.special import expit

import gpuirls
from gpuirls.backends.basis import Basis
from gpuirls.backends.cpu.device import Cpu
from gpuirls.backends.cuda import CudaBackend, Setup, runtime, verification
from gpuirls.backends.cuda.sweeps import Sweeper
from gpuirls.backends.request import Gram, Request
from gpuirls.backends.roots import LARGE_SYSTEM
from gpuirls.design.block import Block
from gpuirls.design.layout import Layout
from gpuirls.ranks import Comm
from gpuirls_kernels import cache
from gpuirls_kernels.cuda import GramMethod, catalog
from gpuirls_kernels.cuda.catalog import LOGIT
from gpuirls_kernels.rows import Nothing, aft, generic, glm, multinomial, robust
from tests.backends.test_cuda_fits import logistic
from tests.backends.test_sweeps import matrix
from tests.conftest import real_gpus
from tests.emulator import cupy as stand_ins
from tests.support import close, finish, same_fit, start

AMPERE, HOPPER = (8, 0), (9, 0)


@pytest.fixture
def launched(monkeypatch):
    """The label of each kernel that is launched, with its arguments."""
    found, launch = [], runtime.Gpu.launch
    monkeypatch.setattr(
        runtime.Gpu,
        "launch",
        lambda gpu, code, *args: found.append((catalog.label(code), args)) or launch(gpu, code, *args),
    )
    return found


@pytest.fixture
def card(emulate, cuda):
    """A real GPU if it has this capability, and otherwise an emulated one."""

    def opened(capability):
        is_here = real_gpus() and runtime.card(0).capability == capability
        cuda() if is_here else emulate(capability=capability)
        return runtime.gpu(0)

    return opened


def problem(x, intercept=True):
    rng, (rows, columns) = np.random.default_rng(1), x.shape
    vectors = (
        1.0 * (rng.random(rows) < 0.4),
        rng.random(rows) * (rng.random(rows) > 0.1),
        1.0 + rng.integers(0, 3, rows),
    )
    basis = Basis.centred_at(Layout.plain(("",) * columns, intercept))
    basis.shift[intercept:], basis.scale[intercept:] = (
        intercept * rng.random(columns),
        2.0 ** rng.integers(-2, 2, columns),
    )
    block = Block(x, *vectors, offset=rng.random(rows), extra=1.0 * (rng.random(rows) < 0.7))
    return block, basis, rng.standard_normal(basis.size) / np.sqrt(basis.size)


def on_both(gpu, block, basis, work):
    """What every tuned kernel gives, whatever its verdict, and what the CPU gives."""
    with gpu:
        on_gpu = block.convert(gpu.put)
        if not block.x.flags.forc:  # it keeps its strides
            on_gpu = replace(on_gpu, x=gpu.put(np.repeat(block.x[::-1], 2, axis=1))[::-1, ::2])
        found = work(Sweeper(gpu, basis, GramMethod.TENSOR, lambda *_: True), on_gpu)
        return found.get() if hasattr(found, "get") else found, work(Cpu(basis, 1), block)


def require_same_sums(gpu, block, basis, request):
    found, expected = on_both(gpu, block, basis, lambda device, rows: device.sums(rows, request))
    assert (found.count, found.probe) == (expected.count, 0)
    close([found.loss, found.squares, *found.own], [expected.loss, expected.squares, *expected.own], 1e-12)
    close(found.score, expected.score, 1e-12)
    if request.gram:
        close(found.gram, expected.gram, 1e-12)


@pytest.mark.parametrize("capability", [AMPERE, HOPPER], ids=str)
@pytest.mark.parametrize("columns", [1, 7, 8, 20, 31, 38, 47, 55, 63, 64, 65, 96, 100, 128, 129, 200])
def test_the_sweep_with_a_gram(columns, capability, card, launched):
    gpu = card(capability)
    for rows, layout, intercept in ((1, "C", True), (587, "C", True), (331, "F", True), (77, "strided", False)):
        block, basis, beta = problem(matrix(rows if columns < 129 else rows // 4 + 1, columns, layout), intercept)
        launched.clear()
        require_same_sums(gpu, block, basis, Request(LOGIT, beta, glm.Shape(0.0), Gram.EXACT))
        kind = "in_registers" if basis.dense <= 64 else "pipelined" if columns <= 128 else "in_registers wide"
        assert [label.split(".")[1] for label, _ in launched if label != "sums.merge"] == kind.split()


@pytest.mark.parametrize(
    "layout, columns", [*(("C", n) for n in (11, 63, 100, 500, 1000, 2100)), *(("F", n) for n in (30, 100, 500, 1000))]
)
def test_the_score_takes_one_read_at_any_width(layout, columns, card, launched):
    block, basis, beta = problem(matrix(173, columns, layout))
    require_same_sums(card(HOPPER), block, basis, Request(LOGIT, beta, glm.Shape(0.0)))
    assert [label.split()[0] for label, _ in launched] == ["tuned.in_registers.sweep", "sums.merge"]


def test_a_row_too_long_for_a_block_is_swept_in_stages(card):
    block, basis, beta = problem(matrix(9, 4200))
    require_same_sums(card(HOPPER), block, basis, Request(LOGIT, beta, glm.Shape(0.0)))


@pytest.mark.parametrize("layout", "CF")
def test_the_wide_grams_large_tiles(layout, card, launched):
    block, basis, beta = problem(matrix(53, 520, layout))
    require_same_sums(card(HOPPER), block, basis, Request(LOGIT, beta, glm.Shape(0.0), Gram.EXACT))
    assert any(label.startswith("tuned.wide.gram 128") for label, _ in launched)


@pytest.mark.parametrize("columns, layout", [(20, "C"), (20, "F"), (100, "C"), (100, "F"), (140, "C"), (140, "F")])
def test_float32_rows_are_summed_in_float64(columns, layout, card):
    block, basis, beta = problem(matrix(151, columns, layout, "f4"))
    require_same_sums(card(HOPPER), block, basis, Request(LOGIT, beta, glm.Shape(0.0), Gram.EXACT))


ROWS = {
    "tweedie": (glm.fit("tweedie", "log"), glm.Shape(1.5)),
    "probit": (glm.fit("binomial", "probit"), glm.Shape(0.0)),
    "bisquare": (robust.fit("bisquare"), robust.Scaled(0.3, 4.685)),
    "theta": (glm.theta("log"), glm.LogTheta(0.3)),
    "censored": (aft.fit("extreme_value", False, True), aft.LogScale(0.1)),
    "a score where the curvature is zero": (generic.precomputed(), Nothing()),
}


@pytest.mark.parametrize("columns", [20, 100])
@pytest.mark.parametrize("name", ROWS)
def test_other_row_functions(name, columns, card, launched):
    (block, basis, beta), (row, parameters) = problem(matrix(203, columns)), ROWS[name]
    found, expected = on_both(
        card(AMPERE),
        block,
        basis,
        lambda device, rows: device.sums(rows, Request(row, beta / 4, parameters, Gram.EXACT)),
    )
    for name in ("count", "loss", "squares", "own", "score", "gram"):
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), rtol=1e-10, atol=1e-10)
    assert not any(label.startswith(("fused", "narrow")) for label, _ in launched)


@pytest.mark.parametrize("capability", [AMPERE, HOPPER], ids=str)
@pytest.mark.parametrize(
    "columns, predictors, layout", [(3, 2, "C"), (20, 3, "F"), (50, 2, "C"), (70, 2, "F"), (5, 18, "C")]
)
def test_the_sweep_with_several_predictors(columns, predictors, layout, capability, card, launched):
    block, basis, _ = problem(matrix(301, columns, layout))
    beta = np.random.default_rng(2).standard_normal((predictors, basis.size)) / basis.size
    require_same_sums(card(capability), block, basis, Request(multinomial.fit(), beta, generic.EVERY_ROW, Gram.EXACT))
    assert {label for label, _ in launched if not label.startswith("tuned")} == {"joint.terms", "sums.merge"}


@pytest.mark.parametrize(
    "columns, layout, dtype", [(0, "C", "f8"), (20, "C", "f8"), (100, "F", "f8"), (37, "strided", "f4")]
)
def test_row_values_and_squared_lengths(columns, layout, dtype, card, launched):
    gpu, (block, basis, beta) = card(HOPPER), problem(matrix(1111, columns, layout, dtype))
    close(
        *on_both(gpu, block, basis, lambda device, rows: device.values(rows, Request(robust.residual_size(), beta))),
        1e-13,
    )
    root = np.random.default_rng(3).standard_normal((basis.size, max(columns, 1)))
    close(*on_both(gpu, block, basis, lambda device, rows: device.squared_lengths(rows, root)), 1e-12)
    assert [label for label, _ in launched] == [
        "tuned.in_registers.predict",
        "staged.values",
        "tuned.products.squared_lengths",
    ]


@pytest.mark.parametrize("columns", [20, 100, 140])
def test_a_bad_value_in_the_last_row_is_noticed(columns, card):
    block, basis, beta = problem(matrix(67, columns))
    block.x[-1, -1] = np.inf
    request = Request(LOGIT, beta, glm.Shape(0.0), Gram.EXACT)
    assert on_both(card(AMPERE), block, basis, lambda device, rows: device.sums(rows, request))[0].probe != 0


def test_other_cards_keep_to_the_plain_kernels(emulate, launched):
    for capability in ((7, 0), (7, 5), (8, 9)):
        emulate(capability=capability)
        same_fit(logistic(columns=14, device="cuda", cov="HC3"), logistic(columns=14, device="cpu", cov="HC3"))
    assert launched and not any(label.startswith("tuned") for label, _ in launched)


# What a fit costs.


def resident_logistic(rows, columns, signal):
    rng, cupy = np.random.default_rng(rows), sys.modules["cupy"]
    x = rng.standard_normal((rows, columns)) + rng.standard_normal((rows, 1))
    eta = x @ rng.standard_normal(columns)
    y = 1.0 * (rng.random(rows) < expit(signal * eta / eta.std() - 0.5))
    return (x, y), (cupy.asarray(x), cupy.asarray(y))


@pytest.mark.parametrize(
    "rows, columns, signal",
    [(130_000, 3, 1), (60_000, 10, 0.5), (60_000, 10, 2), (20_000, 30, 1), (12_000, 63, 1), (12_000, 64, 1)],
)
def test_a_resident_fit_reads_x_at_most_four_times_in_at_most_twenty_launches(rows, columns, signal, emulate, launched):
    machine = emulate(capability=HOPPER)
    on_host, (x, y) = resident_logistic(rows, columns, signal)
    gpuirls.glm(x[:999], y[:999], family="binomial")  # which is the kernels' first use on this card
    launched.clear()
    machine.events.clear()
    fit = gpuirls.glm(x, y, family="binomial")
    reads = [label for label, args in launched if getattr(args[2], "columns", 0) == columns and args[1] == rows]
    assert "sample" in [stage.name for stage in fit.history]
    assert 0 < len(reads) <= 4 and all(label.startswith("tuned") for label in reads)
    assert len(launched) <= 20
    assert not {"properties", "empty the pool"} & {what for what, _ in machine.events}
    same_fit(fit, gpuirls.glm(*on_host, family="binomial", device="cpu"))


def test_a_gpu_is_probed_and_described_once_in_a_process(emulate, launched):
    machine = emulate(2)
    logistic(device="cuda"), logistic(device="cuda")
    assert Counter(machine.events)["properties", 0] == Counter(machine.events)["properties", 1] == 1
    assert [label for label, _ in launched].count("sums.pack") == 2


def test_rows_on_the_device_are_checked_there(emulate):
    machine = emulate()
    _, (x, y) = resident_logistic(4000, 20, 1)
    repeats, responses = sys.modules["cupy"].ones(4000), np.random.default_rng(0).random((4000, 2))
    for fit in (
        lambda: gpuirls.rlm(x, y, freq_weights=repeats, max_iter=99, tol=0.1),
        lambda: gpuirls.glm_many(x, responses),
    ):
        machine.moved.clear()
        fit()
        assert machine.moved["to host"] < x.nbytes / 2


# Verification.


@pytest.fixture
def new_card(monkeypatch, tmp_path):
    """No verdict has been kept for it, though the kernels are compiled."""
    path_of = cache._path
    monkeypatch.setattr(cache, "_path", lambda root, key: path_of(tmp_path if "verdict" in key else root, key))


def with_fault(monkeypatch, pattern, replacement):
    """Every kernel that is loaded from now on has it."""
    load = stand_ins.RawKernel.__init__
    monkeypatch.setattr(
        stand_ins.RawKernel, "__init__", lambda self, ptx: load(self, re.sub(pattern, replacement, ptx))
    )


FAULTS = {
    "another lane layout": (r"(mma\S+ \{)(%\w+), (%\w+)", r"\1\3, \2"),
    "copies that come late": (r"wait_group 1", "wait_group 3"),
}


@pytest.mark.parametrize(
    "fault, columns, options", [("another lane layout", 5, {"cov": "HC3"}), ("copies that come late", 70, {})]
)
def test_a_kernel_that_is_wrong_on_this_card_is_not_used(fault, columns, options, emulate, new_card, monkeypatch):
    emulate()
    with_fault(monkeypatch, *FAULTS[fault])
    with pytest.warns(RuntimeWarning, match="tuned.* does not give the plain one's answer on GPU 0"):
        fit = logistic(columns=columns, device="cuda", **options)
    same_fit(fit, logistic(columns=columns, device="cpu", **options))


def test_so_it_is_with_several_predictors(emulate, new_card, monkeypatch):
    emulate()
    with_fault(monkeypatch, *FAULTS["another lane layout"])
    x, y = matrix(300, 4), np.arange(300) % 3
    with pytest.warns(RuntimeWarning) as caught:
        fit = gpuirls.glm(x, y, family="multinomial", device="cuda")
    assert all(
        any(f"products.{name}" in str(each.message) for each in caught) for name in ("predict", "scores", "grams")
    )
    same_fit(fit, gpuirls.glm(x, y, family="multinomial", device="cpu"))


def test_a_kernel_that_cannot_be_launched_is_not_used(emulate, new_card, monkeypatch):
    emulate()
    monkeypatch.setitem(stand_ins.MOST_SHARED_KIB, AMPERE, 48)
    with pytest.warns(RuntimeWarning, match="pipelined"):
        same_fit(logistic(columns=70, device="cuda"), logistic(columns=70, device="cpu"))


def test_a_trial_that_lacked_memory_leaves_no_verdict(emulate, new_card, monkeypatch):
    emulate()
    agrees, (runtime_error, _) = verification._Trial.sweep, runtime.cuda_errors()

    def on_a_full_card(trial, request, permit):
        if permit:
            raise runtime_error(2)
        return agrees(trial, request, permit)

    with monkeypatch.context() as patch:
        patch.setattr(verification._Trial, "sweep", on_a_full_card)
        same_fit(logistic(columns=5, device="cuda"), logistic(columns=5, device="cpu"))
    logistic(columns=5, device="cuda")
    assert runtime.gpu(0).verdicts and all(runtime.gpu(0).verdicts.values())


def test_a_large_sandwich_is_formed_on_the_host_if_the_gpu_has_no_room(emulate):
    emulate()
    backend = CudaBackend([], Setup([runtime.gpu(0)], Basis.plain(2), Comm(), None, 1, 10.0, 1))

    def without_room(gpu):
        raise runtime.out_of_memory()("The card is full.")

    assert backend._algebra(LARGE_SYSTEM, without_room, lambda: "on the host") == "on the host"


def test_each_kernel_is_tried_once_for_each_card_and_layout(emulate, new_card, monkeypatch):
    tried, agrees = [], verification._agrees
    monkeypatch.setattr(
        verification, "_agrees", lambda gpu, use, *rest: tried.append((gpu.uuid, use)) or agrees(gpu, use, *rest)
    )
    x, y = matrix(200, 5), np.arange(200) % 2
    for layout in "CFCF":
        emulate(2)  # as a new process would be
        gpuirls.glm(np.asarray(x, order=layout), y, family="binomial", device="cuda")
    assert len(tried) == len(set(tried)) == 4 * len({use.kernel for _, use in tried}) > 0


# The compiler's libraries.


def test_kernels_compile_under_a_numpy_without_row_stack(tmp_path):
    program = """
        import numpy as np
        vars(np).pop("row_stack", None)
        from gpuirls_kernels.cuda import build, sums
        assert build(sums.pack(), (9, 0)).cubin and not hasattr(np, "row_stack")
    """
    done = finish(start("-c", textwrap.dedent(program), env={"GPUIRLS_CACHE": str(tmp_path)}))
    assert done.returncode == 0, done.stderr


def test_a_clash_of_versions_names_the_libraries_and_not_the_driver(emulate, monkeypatch, tmp_path):
    from gpuirls_kernels.cuda import compiler

    emulate(capability=(7, 2))  # for which nothing has been compiled
    monkeypatch.setattr(compiler, "translate", lambda *_: np.a_name_that_has_gone)
    with pytest.raises(gpuirls.DeviceError, match=r"numba-cuda \d.*numpy \d.*a_name_that_has_gone") as caught:
        logistic(device="cuda")
    assert "driver" not in str(caught.value)
