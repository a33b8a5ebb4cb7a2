"""What importing the package loads, and what it offers."""

import subprocess
import sys

import np_lightning as npl


def test_needs_no_torch():
    program = (
        "import sys, np_lightning as n; n.calibrate(range(200), [0]*100+[1]*100, alpha=.1, delta=.1);"
        "assert not {'torch', 'pandas', 'sklearn'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", program], check=True)


def test_every_public_name_resolves():
    assert all(getattr(npl, name).__name__ == name for name in npl.__all__)
