"""A file from --output holds the format that its name promises, or the name is refused before any work."""

import pandas as pd
import pytest

from gpuirls.cli import main
from tests.support import table


@pytest.mark.parametrize("name", ["o.xlsx", "o.XLS", "o.json", "o.dta", "o.csv.zip", "o.csv.bz2", "o.parquet.gz"])
def test_another_format_is_refused_before_the_input_is_opened(name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for command in (["fit", "absent.csv", "--formula", "y ~ a"], ["predict", "absent.fit", "absent.csv"]):
        assert main([*command, "--output", name]) == 2
        assert "--output does not write" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "name, read",
    [
        ("o.txt", pd.read_csv),
        ("o", pd.read_csv),
        ("o.tsv.csv.gz", pd.read_csv),
        ("o.tab", pd.read_table),
        ("o.tsv.gz", pd.read_table),
        ("o.parq", pd.read_parquet),
        ("o.ipc", pd.read_feather),
    ],
)
def test_a_name_gets_its_own_format(name, read, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table().to_csv("rows.csv")
    assert main(["fit", "rows.csv", "--formula", "y ~ a", "--output", name]) == 0
    assert read(name).term.tolist() == ["Intercept", "a"]
