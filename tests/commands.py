"""Run the command line in this process, as a user would see it."""

import io
import json
import re
import warnings
from contextlib import redirect_stderr, redirect_stdout

from np_lightning import CalibrationWarning
from np_lightning.cli.main import main

TARGET = ("--alpha", ".1", "--delta", ".1")


def run(*arguments):
    out, err = io.StringIO(), io.StringIO()
    with redirect_stdout(out), redirect_stderr(err), warnings.catch_warnings():
        warnings.simplefilter("default", CalibrationWarning)
        try:
            status = main(list(map(str, arguments)))
        except SystemExit as stop:
            status = stop.code
    return status, out.getvalue(), err.getvalue()


def ok(*arguments, warns=None):
    """The output of a command that succeeds, with no warning but those whose code matches `warns`."""
    status, out, err = run(*arguments)
    assert status == 0, err
    assert all(warns and re.search(rf"\[({warns})\]$", own) for own in re.findall(r"Warning: .*", err)), err
    return out


def result(*arguments, warns=None):
    return json.loads(ok(*arguments, "--json", warns=warns))


def refusal(*arguments):
    status, _, err = run(*arguments)
    assert status != 0
    assert "Traceback" not in err
    return err
