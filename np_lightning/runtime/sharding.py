"""Work with strategies under which no process holds all the weights.

Such a model is sharded: each process, or rank, has a part of each weight, as under FSDP. Using a weight
gathers it from all of them, so every process must make the same calls.
"""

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
    """Refuse a strategy under which the callback cannot get at the weights."""
    strategy = trainer.strategy
    keeps_weights_whole = isinstance(strategy, classes("strategies", "SingleDeviceStrategy", "DDPStrategy"))
    # DeepSpeed's is a subclass of DDP's.
    is_deepspeed = isinstance(strategy, classes("strategies", "DeepSpeedStrategy"))
    if not is_deepspeed and (keeps_weights_whole or is_sharded(trainer)):
        return
    tool = ""
    if is_deepspeed:
        tool = " (convert_zero_checkpoint_to_fp32_state_dict, in lightning.pytorch.utilities.deepspeed)"
    raise CalibrationError(
        "NoisyNPCalibration works on one device, under DDP and under FSDP, not with "
        f"{type(strategy).__name__}. Train without the callback, consolidate the checkpoint into one "
        f"file{tool}, then run np_lightning.calibrate_checkpoint on it. We have not tried that with this "
        "strategy.",
        code="unsupported-strategy",
    )


def replica_size(trainer: Trainer) -> int:
    """Count the neighbouring ranks that must be given the same batch, as under tensor parallelism."""
    if not isinstance(trainer.strategy, classes("strategies", "ModelParallelStrategy")):
        return 1
    return trainer.strategy.device_mesh["tensor_parallel"].size()


def whole_weights(trainer: Trainer) -> dict[str, Any]:
    """Gather the state dict on rank 0. All ranks must call this; the others' result means nothing."""
    if not is_sharded(trainer):
        return trainer.lightning_module.state_dict()
    from torch.distributed.checkpoint.state_dict import StateDictOptions, get_model_state_dict

    assert trainer.strategy.model is not None
    options = StateDictOptions(full_state_dict=True, cpu_offload=True)
    with torch.inference_mode(False):
        return get_model_state_dict(trainer.strategy.model, options=options)


def _is_unsharded(value: Any) -> bool:
    """Tell a plain tensor from a shard, whose class is a subclass."""
    return type(value) is Tensor


def share_buffers(module: nn.Module) -> None:
    """Give every rank the buffers of rank 0, as DDP does. Batch norm's statistics differ between ranks."""
    for buffer in module.buffers():
        if _is_unsharded(buffer):
            values = buffer.clone(memory_format=torch.contiguous_format)
            dist.broadcast(values, src=0)
            buffer.copy_(values)


def with_first_ranks_buffers(state_dict: dict[str, Any], ranks: Ranks) -> None:
    """Put rank 0's unsharded tensors into every rank's `state_dict`, before it is saved in shards.

    A sharded checkpoint takes each unsharded tensor from whichever rank has the least to write.
    """
    every_rank_saves = all(ranks.gather(lambda: bool(state_dict)))
    if not every_rank_saves:  # so the checkpoint is a whole one, and rank 0's
        return
    unsharded = {name: value.cpu() for name, value in state_dict.items() if _is_unsharded(value)}
    state_dict.update(ranks.share_tensors(lambda: unsharded))


def call_through(wrapper: nn.Module, module: nn.Module, call: Callable[[], T]) -> T:
    """Run `call` while FSDP's `wrapper` has gathered the weights of `module`.

    The wrapper gathers them only for its own `forward`, so that is made to run `call`.
    """
    attributes = vars(module)
    had_instance_forward = "forward" in attributes
    instance_forward = attributes.get("forward")

    def restore_forward() -> None:
        attributes.pop("forward", None)
        if had_instance_forward:
            attributes["forward"] = instance_forward

    def redirected_forward() -> T:
        restore_forward()  # `call` may use the real one
        return call()

    attributes["forward"] = redirected_forward
    try:
        return wrapper()
    finally:
        restore_forward()


def reshard(module: nn.Module) -> None:
    """Free the gathered weights. FSDP2's outermost module keeps them after `forward`, for a backward pass."""
    for submodule in module.modules():
        if callable(getattr(submodule, "reshard", None)):
            submodule.reshard()  # type: ignore[operator]
