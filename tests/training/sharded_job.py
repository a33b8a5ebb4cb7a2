"""Train with sharded weights on CPU processes. Arguments: the strategy, the processes, and a mode."""

import json
import sys
import warnings
from datetime import timedelta
from pathlib import Path

import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.strategies import FSDPStrategy, ModelParallelStrategy
from torch.distributed.fsdp import FullyShardedDataParallel, MixedPrecisionPolicy, fully_shard
from torch.distributed.tensor.parallel import ColwiseParallel, parallelize_module

import np_lightning as npl
from tests.training.toys import Net, X, Y, batches, callback, loader, train_loader, trainer, val_loader


class Counting(Net):
    calls = items = 0

    def forward(self, x):
        self.calls, self.items = self.calls + 1, self.items + len(x)
        return self.net(x)

    def training_step(self, batch, _):
        return torch.nn.functional.cross_entropy(self(batch[0]), batch[1])

    def logits(self, x):
        return self.net(x)


class Sharded(Counting):
    """As in Lightning's guide, which takes the mesh for granted."""

    policy, is_sharded = MixedPrecisionPolicy(), False

    def configure_model(self):
        if self.is_sharded:
            return
        self.is_sharded, by_tensor = True, self.device_mesh["tensor_parallel"].size() > 1
        if by_tensor:
            plan = {"0": ColwiseParallel(output_layouts=torch.distributed.tensor.Replicate())}
            parallelize_module(self.net, self.device_mesh["tensor_parallel"], plan)
            return
        for part in (self.net[0], self.net):
            fully_shard(part, mesh=self.device_mesh["data_parallel"], mp_policy=self.policy)


class OnCPUs(FSDPStrategy):
    """Lightning refuses its own class without a GPU."""

    def _setup_model(self, model):
        if hasattr(self, "wrapped"):
            return self.wrapped
        model.net[0] = FullyShardedDataParallel(
            model.net[0], device_id=self.root_device, use_orig_params=True
        )
        self.wrapped = FullyShardedDataParallel(model, device_id=self.root_device, use_orig_params=True)
        return self.wrapped


class LosesItsDisk(torch.utils.data.TensorDataset):
    is_armed = False

    def __getitem__(self, index):
        if self.is_armed and index == 300:
            raise OSError("rank 1 lost its disk")
        return super().__getitem__(index)


def main(kind, devices, mode):
    warnings.simplefilter("ignore")
    warnings.simplefilter("always", npl.CalibrationWarning)
    is_whole, patience = mode == "whole", timedelta(seconds=120)
    if kind == "fsdp":
        model, strategy = (
            Counting(),
            OnCPUs(state_dict_type="full" if is_whole else "sharded", timeout=patience),
        )
    else:
        sizes = (1, devices) if kind == "tensor" else (devices, 1)
        model, strategy = (
            Sharded(),
            ModelParallelStrategy(*sizes, save_distributed_checkpoint=not is_whole, timeout=patience),
        )
    # 401 items in 9 batches, which do not divide evenly.
    ours = [
        callback(),
        callback(name="method", scores_from="logits", dataloader=batches(lambda x, y: {"x": x, "y": y})),
    ]
    savers = [ModelCheckpoint(".", "last"), ModelCheckpoint(".", "best", monitor="val_loss")]
    if mode == "half":
        model.policy = MixedPrecisionPolicy(param_dtype=torch.bfloat16)
        model.net[1] = torch.nn.Identity()
    if mode == "fail":
        data = LosesItsDisk(X, Y)
        ours = [callback(dataloader=torch.utils.data.DataLoader(data, 50))]
        model.on_train_epoch_end = lambda: setattr(data, "is_armed", True)
    run = trainer(*ours, *savers, devices=devices, strategy=strategy, default_root_dir=".")
    run.fit(model, train_loader(), val_loader())
    report = {
        "calls": model.calls,
        "items": model.items,
        "results": [own.calibration.to_dict() for own in ours],
    }
    run.save_checkpoint("later.ckpt")
    report["test"] = run.test(model, loader(), verbose=False)
    Path(f"rank{run.global_rank}.json").write_text(json.dumps(report))
    run.strategy.barrier()


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]), sys.argv[3])
