"""The paper's baselines, which train for accuracy under label noise and know nothing of alpha.

Backward correction follows Patrini et al. (2017), and T-revision Xia et al. (2019). A transition matrix T
has the chance that true class i gets label j at T[i, j].
"""

from collections.abc import Callable, Iterable, Iterator
from copy import deepcopy
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn
from torch.optim import SGD, Adam, Optimizer

from np_lightning.experiments.rows import Row, Settings, outcome_row
from np_lightning.experiments.samples import Sample, new_seed, samples
from np_lightning.stats.maths.noise import flip_rates

Loss = Callable[[Tensor, Tensor], Tensor]
Nets = dict[tuple[str, str], nn.Module]  # by method, and by what it is told of the noise
_ANCHOR_QUANTILE = 0.97


def backward_loss(logits: Tensor, labels: Tensor, transition: Tensor) -> Tensor:
    """Over the label noise, its expectation is the cross-entropy against the true class."""
    return (torch.linalg.inv(transition)[labels] * -logits.log_softmax(1)).sum(1).mean()


def reweighted_loss(logits: Tensor, labels: Tensor, transition: Tensor, detach: bool = True) -> Tensor:
    """Cross-entropy, weighted by the chance of the label as a true class over its chance as a noisy label."""
    clean = logits.softmax(1).detach() if detach else logits.softmax(1)
    weight = (clean / (clean @ transition).clamp_min(1e-6)).gather(1, labels[:, None])[:, 0]
    return (weight * nn.functional.cross_entropy(logits, labels, reduction="none")).mean()


def forward_loss(logits: Tensor, labels: Tensor, transition: Tensor) -> Tensor:
    return nn.functional.nll_loss((logits.softmax(1) @ transition).clamp_min(1e-6).log(), labels)


def noisy_error(logits: Tensor, labels: Tensor, transition: Tensor) -> Tensor:
    return ((logits.softmax(1) @ transition).argmax(1) != labels).float().mean()


def estimate_transition(noisy_chances: Tensor, quantile: float) -> Tensor:
    """Row i is the chances at an anchor: the item at that quantile of the chance of label i."""
    anchors = noisy_chances.argsort(0)[round(quantile * (len(noisy_chances) - 1))]
    return noisy_chances[anchors]


class Baselines:
    """One hidden layer. A tenth of the items choose the weights to keep."""

    def __init__(self, train: Sample, settings: Settings) -> None:
        self.settings = settings
        self.centre, self.scale = train.x.mean(0), np.where(train.x.std(0) > 0, train.x.std(0), 1)
        order = torch.randperm(len(train.y))
        x, y, cut = self.standardise(train.x)[order], torch.as_tensor(train.y)[order], len(order) // 10
        self.validation, self.training = (x[:cut], y[:cut]), (x[cut:], y[cut:])

    def standardise(self, x: np.ndarray) -> Tensor:
        return torch.as_tensor((x - self.centre) / self.scale, dtype=torch.float32)

    def new_net(self) -> nn.Module:
        hidden = self.settings["hidden"]
        return nn.Sequential(nn.Linear(self.training[0].shape[1], hidden), nn.ReLU(), nn.Linear(hidden, 2))

    def train(
        self,
        net: nn.Module,
        optimizer: Optimizer,
        rounds: Iterable[Iterable[Tensor]],
        loss: Loss,
        choose_by: Loss,
    ) -> None:
        """Each round is some batches. The weights end as they were after the best round."""
        (x, y), learned = self.training, optimizer.param_groups[0]["params"]
        least, best = np.inf, deepcopy(learned)
        for batches in rounds:
            for rows in batches:
                optimizer.zero_grad()
                loss(net(x[rows]), y[rows]).backward()
                optimizer.step()
            with torch.no_grad():
                if (error := float(choose_by(net(self.validation[0]), self.validation[1]))) < least:
                    least, best = error, [weight.clone() for weight in learned]
        for weight, value in zip(learned, best, strict=True):
            weight.data.copy_(value)

    def by_adam(
        self, loss: Loss, choose_by: Loss, start: nn.Module | None = None, slack: Tensor | None = None
    ) -> nn.Module:
        net, settings = start or self.new_net(), self.settings
        learned = [*net.parameters(), *([] if slack is None else [slack])]
        rate = settings["lr" if slack is None else "revision_lr"]
        optimizer = Adam(learned, rate, weight_decay=settings["weight_decay"], fused=True)
        batches = torch.randint(len(self.training[1]), (settings["steps"], settings["batch_size"]))
        self.train(net, optimizer, batches[: len(batches) // 10 * 10].split(10), loss, choose_by)
        return net

    def epochs(self, count: int) -> Iterator[Iterable[Tensor]]:
        return (
            torch.randperm(len(self.training[1])).split(self.settings["batch_size"]) for _ in range(count)
        )

    def anchors_of(self, net: nn.Module, quantile: float = _ANCHOR_QUANTILE) -> Tensor:
        return estimate_transition(net(self.training[0]).softmax(1).detach(), quantile)

    def backward_corrected(
        self, transition: Tensor, choose_by: Callable[..., Tensor] = backward_loss
    ) -> nn.Module:
        return self.by_adam(
            partial(backward_loss, transition=transition), partial(choose_by, transition=transition)
        )

    def t_revision(self) -> tuple[nn.Module, Tensor]:
        """Fit the noisy labels and estimate T; go on with reweighting; then learn a correction to T too."""
        net, own, rate = self.new_net(), self.settings["t_revision"], self.settings["lr"]
        shared = {"weight_decay": self.settings["weight_decay"], "fused": True}
        transition, slack = torch.eye(2), torch.zeros(2, 2, requires_grad=True)

        def error(logits: Tensor, labels: Tensor) -> Tensor:
            return noisy_error(logits, labels, transition + slack)

        optimizer = SGD(net.parameters(), rate, **shared)
        self.train(net, optimizer, self.epochs(own["noisy_epochs"]), nn.functional.cross_entropy, error)
        transition = self.anchors_of(net)

        optimizer = SGD(net.parameters(), rate, momentum=0.9, **shared)

        def slowing() -> Iterator[Iterable[Tensor]]:
            for count in own["reweighted_epochs"]:
                yield from self.epochs(count)
                optimizer.param_groups[0]["lr"] /= 10

        self.train(net, optimizer, slowing(), partial(reweighted_loss, transition=transition), error)

        def revised_loss(logits: Tensor, labels: Tensor) -> Tensor:
            return reweighted_loss(logits, labels, transition + slack, detach=False)

        adam = Adam([*net.parameters(), slack], own["revision_lr"], **shared)
        self.train(net, adam, self.epochs(own["revision_epochs"]), revised_loss, error)
        return net, (transition + slack).detach()


def _as_published(runs: Baselines, true_transition: Tensor) -> Nets:
    noisy = runs.by_adam(nn.functional.cross_entropy, nn.functional.cross_entropy)
    return {
        ("backward", "true"): runs.backward_corrected(true_transition),
        ("backward", "estimated"): runs.backward_corrected(runs.anchors_of(noisy)),
        ("t-revision", "estimated"): runs.t_revision()[0],
    }


def _as_in_version_0_1(runs: Baselines, true_transition: Tensor) -> Nets:
    """For folders and settings files of that release. It departs from both sources."""
    noisy = runs.by_adam(nn.functional.cross_entropy, partial(forward_loss, transition=torch.eye(2)))
    nets = {
        ("backward", "true"): runs.backward_corrected(true_transition, forward_loss),
        ("backward", "estimated"): runs.backward_corrected(runs.anchors_of(noisy), forward_loss),
    }
    first, slack = runs.anchors_of(noisy, 1.0), torch.zeros(2, 2, requires_grad=True)

    def loss(logits: Tensor, labels: Tensor) -> Tensor:
        return reweighted_loss(logits, labels, revised())

    def revised() -> Tensor:
        shifted = (first + slack).clamp_min(0)
        return shifted / shifted.sum(1, keepdim=True)

    net = runs.by_adam(loss, partial(forward_loss, transition=first))
    runs.by_adam(loss, lambda logits, labels: forward_loss(logits, labels, revised()), net, slack)
    return nets | {("t-revision", "estimated"): net}


def baselines(settings: Settings, rng: np.random.Generator) -> Iterator[Row]:
    [(alpha, delta)] = settings["targets"]
    for cell, train, test in samples(settings, rng):
        m0, m1 = cell["m0"], cell["m1"]
        r0, r1 = flip_rates(m0, m1, share=m1 + (m0 - m1) * float(np.mean(train.y == 0)))
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(new_seed(rng))
            runs = Baselines(train, settings)
            train_all = _as_published if "t_revision" in settings else _as_in_version_0_1
            nets = train_all(runs, torch.tensor([[1 - r0, r0], [r1, 1 - r1]]))
        for (method, claim), net in nets.items():
            wrong = net(runs.standardise(test.x)).argmax(1).numpy() != test.y
            errors = {"type1": float(wrong[test.y == 0].mean()), "type2": float(wrong[test.y == 1].mean())}
            yield outcome_row({**cell, "alpha": alpha, "delta": delta, "claim": claim}, method, errors)
