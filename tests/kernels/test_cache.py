import os

import pytest

from gpuirls import progress
from gpuirls_kernels import cache, cpu
from gpuirls_kernels.cpu import ahead, cholesky, descent, sweep
from gpuirls_kernels.rows import glm
from tests.support import finish, start

FIT = "import sys, numpy as np, gpuirls; print(gpuirls.glm(np.arange(9.0), np.arange(9.0) % 4).params[1], 'numba' in sys.modules)"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("GPUIRLS_CACHE", str(tmp_path))
    cache.folder.cache_clear()
    yield tmp_path
    cache.folder.cache_clear()


def test_a_second_process_does_not_load_the_compiler():
    first, second = (finish(start("-c", FIT)).stdout.split() for _ in range(2))
    assert second == [first[0], "False"]


def test_a_damaged_entry_is_made_again(folder):
    assert cache.fetch("key", lambda: b"first") == cache.fetch("key", lambda: b"unused") == b"first"
    (entry,) = folder.iterdir()
    entry.write_bytes(entry.read_bytes()[:-1])
    assert cache.fetch("key", lambda: b"second") == b"second"


def test_with_no_writable_home_the_cache_is_a_private_temporary_folder(folder, monkeypatch):
    for name in ("GPUIRLS_CACHE", "XDG_CACHE_HOME"):
        monkeypatch.setenv(name, os.path.join(os.devnull, "cache"))
    monkeypatch.setattr("tempfile.tempdir", str(folder))
    assert cache.folder().parent == folder
    cache.folder().chmod(0o777)
    cache.folder.cache_clear()
    assert cache.folder() is None
    assert cache.fetch("key", lambda: b"made") == b"made"


def test_a_processor_without_avx512_gets_the_same_answer():
    code = "from tests.support import *; d = table(); x = np.random.default_rng(0).normal(size=(400, 29)); print(*gpuirls.glm(x, d.y).bse)"
    portable, native = (
        finish(start("-c", code, env=env)).stdout.split() for env in ({"NUMBA_CPU_NAME": "generic"}, {})
    )
    assert len(native) == 30
    assert list(map(float, portable)) == pytest.approx(list(map(float, native)), rel=1e-12)


def test_helpers_fill_the_cache(folder, monkeypatch):
    monkeypatch.setattr(cpu, "_loaded", {})
    codes = [descent.on_gram(), cholesky.inverse_roots()]
    assert not any(map(cpu.is_compiled, codes)) and not ahead.start_helpers(codes, idle_cores=0)
    (helper,) = ahead.start_helpers(codes, idle_cores=4)
    helper.join()
    assert all(map(cpu.is_compiled, codes)) and not ahead.start_helpers(codes, idle_cores=4)


@pytest.mark.parametrize("terminal, wanted", [(True, True), (True, False), (False, True)])
def test_a_terminal_is_told_once_what_the_wait_is(terminal, wanted, folder, monkeypatch, capsys):
    monkeypatch.setattr("sys.stderr.isatty", lambda: terminal)
    progress._explain_compiling.cache_clear()
    cache.fetch("known", lambda: b"code")
    with progress.compiling_explained(wanted):
        cache.fetch("known", lambda: b"code")
        assert not capsys.readouterr().err
        for key in ("new", "newer"):
            cache.fetch(key, lambda: b"code")
    assert capsys.readouterr().err.count("is compiling") == (terminal and wanted)


@pytest.mark.parametrize("row", [glm.fit("binomial", "logit"), glm.binary_sums()])
def test_the_usual_row_functions_are_vectorized(row):
    """A scalar loop is as right, and three times as slow."""
    from gpuirls_kernels.cpu.compiler import lowered

    assert " x double>" in str(lowered(sweep.terms(row)))
