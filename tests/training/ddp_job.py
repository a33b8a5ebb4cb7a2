"""A training script for the DDP tests: ddp_job.py STRATEGY DEVICES [plain | streams | fail | unseeded]."""

import json
import os
import pickle
import sys
from pathlib import Path
from unittest import mock

import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch.utils.data import DataLoader, IterableDataset, random_split

import np_lightning as npl
from np_lightning.runtime.ranks import Ranks
from tests.training.toys import Net, X, Y, callback, fit, loader


class Job(Net):
    scored = 0
    failing = False

    def forward(self, x):
        if self.failing and self.global_step and self.global_rank == 1:
            raise OSError("rank 1 lost its disk")
        self.scored += len(x) * (self.global_step > 0)
        return self.net(x)

    def on_train_epoch_end(self):
        Path(f"weights{self.global_rank}.json").write_text(json.dumps(self.net[0].weight.tolist()))

    def bytes_to_share_views(self):
        """What is sent for 32 views of one storage of 128,000 bytes, as cuDNN keeps an LSTM."""
        views, sent = dict(enumerate(torch.arange(32_000.0).chunk(32))), []
        broadcast = torch.distributed.broadcast_object_list

        def counting(objects, src):
            broadcast(objects, src)
            sent.append(len(pickle.dumps(objects)))

        with mock.patch("torch.distributed.broadcast_object_list", counting):
            torch.testing.assert_close(Ranks.of(self.trainer).share_tensors(lambda: views), views)
        return sum(sent)

    def on_fit_end(self):
        metric = npl.TypeIError(0.5, m0=0.9, m1=0.1)
        share = slice(self.global_rank, None, self.trainer.world_size)
        metric.update(X[share, 0], Y[share])
        results = [
            c.calibration.to_dict() for c in self.trainer.callbacks if isinstance(c, npl.NoisyNPCalibration)
        ]
        report = {"results": results, "scored": self.scored, "metric": metric.compute().item()}
        report |= {"sent": self.bytes_to_share_views()}
        Path(f"rank{self.global_rank}.json").write_text(json.dumps(report))


class Stream(IterableDataset):
    def __init__(self, sharded):
        self.sharded = sharded

    def __iter__(self):
        step, start = (
            (torch.distributed.get_world_size(), torch.distributed.get_rank()) if self.sharded else (1, 0)
        )
        return zip(X[start::step], Y[start::step], strict=True)


def own_seed():
    return torch.Generator().manual_seed(int(os.environ.get("LOCAL_RANK", 0)))


if __name__ == "__main__":
    strategy, devices, *mode = sys.argv[1:]
    model, callbacks = Job(), [callback(dataloader=None)]
    options = {}
    model.failing = mode == ["fail"]
    if mode == ["streams"]:
        callbacks += [
            callback(dataloader=DataLoader(Stream(sharded), 64), name=f"sharded={sharded}")
            for sharded in (False, True)
        ]
    if mode == ["fail"]:  # also a rehearsal in another type than training's, which must not upset DDP
        options = {"precision": "bf16-true"}
    if mode == ["unseeded"]:
        callbacks = [
            callback(dataloader=DataLoader(random_split(loader().dataset, [300, 101], own_seed())[0], 50))
        ]
    best = ModelCheckpoint(".", "best", monitor="val_loss")
    run = fit(*callbacks, best, model=model, val=loader(), strategy=strategy, devices=int(devices), **options)
    if strategy == "ddp_spawn":
        Path("parent.json").write_text(json.dumps(callbacks[0].calibration.to_dict()))
    run.save_checkpoint("later.ckpt")
