"""Modules and batches in the shapes that other projects give them."""

from dataclasses import InitVar, dataclass, field
from typing import NamedTuple

import torch

from tests.training.toys import Net


class Graphs:
    """Three nodes per item, in an object that is no container."""

    def __init__(self, x, y=None):
        self.nodes, self.owner, self.y = x.repeat(3, 1), torch.arange(len(x)).repeat(3), y

    def to(self, device):
        return self

    def pooled(self):
        return torch.zeros(len(self.nodes) // 3, 4).index_add(0, self.owner, self.nodes) / 3


class GraphNet(Net):
    shift = 0.0

    def forward(self, graphs):
        return self.net(graphs.pooled() + self.shift)


@dataclass(slots=True)
class Packed:
    rows: InitVar[torch.Tensor]
    values: torch.Tensor = field(init=False)

    def __post_init__(self, rows):
        self.values = rows.T

    def to(self, device):
        self.values = self.values.to(device)


class Molecules(NamedTuple):
    graph: Packed
    extra: torch.Tensor | None
    Y: torch.Tensor | None
    weight: torch.Tensor


def molecules(x, y):
    return Molecules(Packed(x), None, y.float()[:, None], torch.ones(len(y), 1))


class MoleculeNet(Net):
    def forward(self, graph, extra=None):
        return self.net(graph.values.T)


class Tagged(torch.Tensor):
    """Like MONAI's MetaTensor, it has a `new_empty` with other arguments."""

    def new_empty(self, size, dtype=None):
        raise TypeError("another signature")


class Task(Net):
    """`forward` does not say what it takes, and `predict_step` gives probabilities."""

    def forward(self, *args, **kwargs):
        return self.net(*args, **kwargs)

    def predict_step(self, batch, batch_idx, dataloader_idx=0):
        return self(batch["image"]).softmax(1)


class Table(Net):
    def forward(self, x):
        return {"logits": self.net(torch.cat([x["left"], x["right"]], 1)), "features": x["left"]}


def images(x, y):
    return {"image": x, "label": y, "path": ["a.png"] * len(y)}


def columns(x, y):
    return {"target": y[:, None], "left": x[:, :1], "right": x[:, 1:], "unused": torch.zeros(len(y), 0)}


def masked(x, y):
    """The mask hides a second copy of the input that is all noise."""
    return torch.stack([x, 9 * x.flip(1)], 1), y, torch.tensor([[1.0, 0.0]]).repeat(len(y), 1)


class Masked(Net):
    def forward(self, x, mask=None):
        return self.net(x.sum(1) if mask is None else (x * mask[..., None]).sum(1))

    def logits(self, batch):
        x, _, mask = batch
        return self(x, mask)
