"""Choose the precision that held-out data is scored in.

A threshold holds for the precision that it was calibrated in, so that must be the one that the model is
served in. Precisions have Lightning's names, such as "32-true" and "bf16-mixed".
"""

import torch
from torch import nn

from np_lightning.runtime.context import RunContext
from np_lightning.scoring.modes import PRECISIONS, plain_precision, weights_dtype
from np_lightning.scoring.tally import ScoredItems
from np_lightning.stats.messages.errors import CalibrationError


def default_precisions(module: nn.Module, context: RunContext) -> list[str]:
    """List the precisions to try, in order, if the user named none."""
    as_trained = training_precision(module, context)
    if context.is_sharded:  # it cannot be cast
        return [as_trained]
    full = "64-true" if weights_dtype(module) == torch.float64 else "32-true"
    if as_trained == full:
        return [full]
    # Some kernels exist in half precision alone. Such a model can only be served as it was trained.
    return [full, as_trained]


def training_precision(module: nn.Module, context: RunContext) -> str:
    """Name the precision that the module trains in: the Trainer's if that is mixed, or else its weights'."""
    dtype = weights_dtype(module)
    trainer_precision = context.trainer.precision if context.trainer else ""
    is_mixed = "mixed" in trainer_precision and trainer_precision in PRECISIONS
    if is_mixed and dtype == torch.float32:
        return trainer_precision
    return plain_precision(dtype)


def require_computed_in(precision: str, items: ScoredItems) -> None:
    """Refuse a sharded model's scores if they have a half type that `precision` does not use.

    A sharded module cannot be cast, and FSDP may compute in another type than its weights'.
    """
    if items.first is None:  # this rank had no batch
        return
    output_dtype = items.first.output.dtype
    expected_dtypes = PRECISIONS[precision]  # of the weights, and of autocast
    is_half = output_dtype.is_floating_point and output_dtype.itemsize < torch.float32.itemsize
    if is_half and output_dtype not in expected_dtypes:
        raise CalibrationError(
            f"The sharded model computes in {output_dtype}, so its threshold would not hold in {precision}. "
            f'Pass precision="{plain_precision(output_dtype)}", and serve it so; or calibrate its checkpoint '
            "afterwards.",
            code="conflicting-settings",
        )
