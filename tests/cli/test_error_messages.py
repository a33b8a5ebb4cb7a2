"""A command that fails prints one message, in the command line's terms."""

import re

import numpy as np

from tests.commands import refusal, run
from tests.tables.calibrated_table import (
    EXACT,
    FRAME,
    SCORES,
    _calibration,  # noqa: F401
)


def test_messages_name_flags():
    FRAME.assign(label=(np.quantile(SCORES, 0.9) < SCORES).astype(int)).to_csv("t.csv", index=False)
    _, out, err = run("calibrate", "t.csv", "--alpha", 0.9, "--delta", 0.1)
    assert "Name it with --protected" in err
    assert "use --alpha 0.1" in err
    assert not re.search(r"\b(alpha|delta|protected|rule|m0)=", out + err)


def test_running_out_of_memory_gets_one_message(monkeypatch):
    monkeypatch.setattr("np_lightning.cli.calibrate.HeldOutTable", lambda *_: bytearray(2**60))
    assert "not enough memory" in refusal("calibrate", "s.csv", *EXACT)
