"""What a test expects of its surroundings. Warnings are errors, unless it names them."""

from importlib.util import find_spec

import pytest

TIES = "tie at the threshold"
CHANCE = "no better than chance"
OVERSTATED = "More noise is claimed"
UNRELIABLE = "umbrella rule is unreliable"
PICKED = "audited items score differently"
NOISE_MODEL = "contradicts class-conditional noise"
MAJORITY = "0 by default"
CLAIM = "contradicts the claimed"


def may_warn(*texts, category="np_lightning.CalibrationWarning"):
    """For warnings that a test reads from the record, or that some of its random draws set off."""
    return pytest.mark.filterwarnings(f"ignore:.*({'|'.join(texts)}):{category}")


needs_onnx = pytest.mark.skipif(find_spec("onnxruntime") is None, reason="needs the onnx extra")
