"""A script for the DDP tests: ddp_job.py STRATEGY DEVICES [plain | streams | fail | refuse | unseeded]."""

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


def note_a_refusal_by_rank_1(strategy, devices):
    """Have rank 1 alone refuse its labels after training. Each rank writes down the error that it gets."""
    model = Net()

    def labels_from(batch):
        if model.global_step and model.global_rank == 1:
            raise npl.CalibrationError("Rank 1 cannot read its labels.", code="bad-labels")
        return batch[1]

    try:
        fit(callback(labels_from=labels_from), model=model, strategy=strategy, devices=devices, max_epochs=1)
    except npl.CalibrationError as error:
        noted = {"code": error.code, "message": error.message}
        Path(f"error{model.global_rank}.json").write_text(json.dumps(noted))
    torch.distributed.barrier()  # the test waits for rank 0 alone


if __name__ == "__main__":
    strategy, devices, *mode = sys.argv[1:]
    if mode == ["refuse"]:
        note_a_refusal_by_rank_1(strategy, int(devices))
        sys.exit()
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
