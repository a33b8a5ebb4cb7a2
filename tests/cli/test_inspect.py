"""`np-lightning inspect`."""

import json
from datetime import date
from pathlib import Path

import np_lightning as npl
from tests.cli.two_heads import (
    ONE,
    _table,  # noqa: F401
)
from tests.commands import TARGET, ok


def test_the_report_says_when_and_on_what():
    ok("calibrate", "t.csv", *ONE, *TARGET, "--protected", 1, "--out", "c.json")
    ok("inspect", "c.json", "--report", "r.html")
    page, made = Path("r.html").read_text(), json.loads(Path("c.json").read_text())["provenance"]
    assert all(
        text in page
        for text in ("t.csv", made["digest"], f"{date.today()}, by np-lightning {npl.__version__}")
    )
