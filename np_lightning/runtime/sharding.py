"""Strategies under which no process holds all the weights. Every process must then make the same calls."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from lightning.pytorch import Trainer
from torch import Tensor, nn

from np_lightning.runtime.compat import classes
from np_lightning.runtime.ranks import Ranks
from np_lightning.stats.messages.errors import CalibrationError

T = TypeVar("T")


def is_sharded(trainer: Trainer) -> bool:
    return isinstance(trainer.strategy, classes("strategies", "FSDPStrategy", "ModelParallelStrategy"))


def require_known_strategy(trainer: Trainer) -> None:
    strategy = trainer.strategy
    is_whole = isinstance(strategy, classes("strategies", "SingleDeviceStrategy", "DDPStrategy"))
    is_deepspeed = isinstance(strategy, classes("strategies", "DeepSpeedStrategy"))
    if is_deepspeed or not (is_whole or is_sharded(trainer)):
        how = (
            " (convert_zero_checkpoint_to_fp32_state_dict, in lightning.pytorch.utilities.deepspeed)"
            if is_deepspeed
            else ""
        )
        raise CalibrationError(
            "NoisyNPCalibration works on one device, under DDP and under FSDP, not with "
            f"{type(strategy).__name__}. Train without the callback, consolidate the checkpoint into one "
            f"file{how}, then run np_lightning.calibrate_checkpoint on it. We have not tried that with this "
            "strategy."
        )


def replica_size(trainer: Trainer) -> int:
    """How many neighbouring ranks must be given the same batch, as under tensor parallelism."""
    if not isinstance(trainer.strategy, classes("strategies", "ModelParallelStrategy")):
        return 1
    return trainer.strategy.device_mesh["tensor_parallel"].size()


def whole_weights(trainer: Trainer) -> dict[str, Any]:
    """The state dict, as rank 0 has it. All ranks must call this; the others' result means nothing."""
    if not is_sharded(trainer):
        return trainer.lightning_module.state_dict()
    from torch.distributed.checkpoint.state_dict import StateDictOptions, get_model_state_dict

    assert trainer.strategy.model is not None
    options = StateDictOptions(full_state_dict=True, cpu_offload=True)
    with torch.inference_mode(False):
        return get_model_state_dict(trainer.strategy.model, options=options)


def _is_unsharded(value: Any) -> bool:
    return type(value) is Tensor


def share_buffers(module: nn.Module) -> None:
    """Give every rank rank 0's, as DDP does. Batch norm's statistics differ between ranks."""
    for buffer in filter(_is_unsharded, module.buffers()):
        dist.broadcast(values := buffer.clone(memory_format=torch.contiguous_format), 0)
        buffer.copy_(values)


def with_first_ranks_buffers(state_dict: dict[str, Any], ranks: Ranks) -> None:
    """A sharded checkpoint takes each unsharded tensor from whichever rank has the least to write."""
    if all(ranks.gather(lambda: bool(state_dict))):  # else it is a whole one, and rank 0's
        unsharded = {name: own.cpu() for name, own in state_dict.items() if _is_unsharded(own)}
        state_dict.update(ranks.share_tensors(lambda: unsharded))


def call_through(wrapper: nn.Module, module: nn.Module, call: Callable[[], T]) -> T:
    """FSDP's wrapper gathers the weights only for its own `forward`, so that is made to run `call`."""
    own = {name: value for name, value in vars(module).items() if name == "forward"}

    def put_back() -> None:
        vars(module).pop("forward", None)
        vars(module).update(own)

    def redirected() -> T:
        put_back()
        return call()

    vars(module)["forward"] = redirected
    try:
        return wrapper()
    finally:
        put_back()


def reshard(module: nn.Module) -> None:
    """FSDP2's outermost module keeps its whole weights after `forward`, for a backward pass."""
    for part in module.modules():
        if callable(getattr(part, "reshard", None)):
            part.reshard()  # type: ignore[operator]
