"""R's and NIST's answers, from the folder beside the checkout."""

import importlib.util

import pytest

from .support import ROOT

CHECK = ROOT.parent / "shared" / "reference" / "check.py"
if not CHECK.exists():
    pytest.skip("the reference answers are not in ../shared", allow_module_level=True)

spec = importlib.util.spec_from_file_location("reference_check", CHECK)
check = importlib.util.module_from_spec(spec)
spec.loader.exec_module(check)
NAMES = [name for name, _ in check.checks()]
pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.mark.parametrize("name", NAMES)
def test_on_the_cpu(name):
    dict(check.checks(device="cpu"))[name]()


@pytest.mark.parametrize("name", [name for name in NAMES if not name.startswith("hard")])
def test_through_cuda(name, cuda):
    dict(check.checks(device=cuda()))[name]()
