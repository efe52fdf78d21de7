"""The manual's examples run as written."""

import re
import runpy
import shlex

import pandas as pd
import pytest

from gpuirls.cli import main

from .object_store import object_store
from .support import ROOT, finish, start

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.fixture
def store():
    with object_store() as store:
        yield store


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_and_links_lead_somewhere(page, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(ROOT / "docs" / "example_data.py"))
    if "s3://" in page.read_text():
        request.getfixturevalue("store").put("lake/shops.parquet", pd.read_csv("shops.csv").to_parquet())
    text, scope = page.read_text(), {}
    for language, code in re.findall(r"```(python|console)\n(.*?)```", text, re.S):
        if language == "python":
            exec(code, scope)
            continue
        for words in map(shlex.split, code.splitlines()):
            if words[0] == "mpiexec":
                assert finish(start("-m", *words[3:], ranks=int(words[2]))).returncode == 0
            else:
                assert main(words[1:]) == 0
    for target in re.findall(r"\]\(([\w/.]+\.md)", text):
        assert (page.parent / target).exists()
