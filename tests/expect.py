"""What a test expects of its surroundings. Warnings are errors, unless it names them."""

from contextlib import contextmanager
from importlib.util import find_spec

import pytest

from np_lightning import CalibrationWarning
from np_lightning.stats.messages.diagnostic import TEMPLATES

TIES = "ties"
CHANCE = "chance-level", "chance-level-at-threshold"
OVERSTATED = "overstated-noise"
UNRELIABLE = "umbrella-unreliable"
PICKED = "audit-picked-by-score"
NOISE_MODEL = "audit-contradicts-noise-model"
MAJORITY = "default-protected"
CLAIM = "audit-contradicts-levels"


def may_warn(*codes):
    """For warnings that a test reads from the record, or that some of its random draws set off."""
    assert set(codes) <= set(TEMPLATES)
    return pytest.mark.filterwarnings(rf"ignore:.*\[({'|'.join(codes)})\]$:np_lightning.CalibrationWarning")


def others_may_warn(text, category):
    return pytest.mark.filterwarnings(f"ignore:.*{text}:{category}")


@contextmanager
def warns(code, **figures):
    """A warning with this code and these figures must be raised, and none of ours with another code."""
    with pytest.warns(CalibrationWarning, match=rf"\[{code}\]$") as caught:
        yield
    raised = [own.message.diagnostic for own in caught if getattr(own.message, "code", None) == code]
    assert any(diagnostic.figures | figures == diagnostic.figures for diagnostic in raised), raised


needs_onnx = pytest.mark.skipif(find_spec("onnxruntime") is None, reason="needs the onnx extra")
