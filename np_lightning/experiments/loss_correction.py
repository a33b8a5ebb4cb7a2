"""The paper's baselines, which train for accuracy under label noise and know nothing of alpha.

Backward correction follows Patrini et al. (2017), and T-revision Xia et al. (2019). A transition matrix T
has the chance that true class i gets label j at T[i, j].
"""

from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor, nn

from np_lightning.experiments.rows import Row, Settings, outcome_row
from np_lightning.experiments.samples import Sample, new_seed, samples
from np_lightning.stats.maths.noise import flip_rates

Loss = Callable[[Tensor, Tensor], Tensor]


def backward_loss(logits: Tensor, labels: Tensor, transition: Tensor) -> Tensor:
    """Over the label noise, its expectation is the cross-entropy against the true class."""
    return (torch.linalg.inv(transition)[labels] * -logits.log_softmax(1)).sum(1).mean()


def reweighted_loss(logits: Tensor, labels: Tensor, transition: Tensor) -> Tensor:
    """Cross-entropy, weighted by the chance of the label as a true class over its chance as a noisy label."""
    clean = logits.softmax(1).detach()  # else the net could lower its loss by shrinking the weights
    weight = (clean / (clean @ transition).clamp_min(1e-6)).gather(1, labels[:, None])[:, 0]
    return (weight * nn.functional.cross_entropy(logits, labels, reduction="none")).mean()


def estimate_transition(noisy_chances: Tensor, quantile: float) -> Tensor:
    """Row i is the chances at an anchor: the item at that quantile of the chance of label i."""
    anchors = noisy_chances.argsort(0)[round(quantile * (len(noisy_chances) - 1))]
    return noisy_chances[anchors]


def revised(transition: Tensor, slack: Tensor) -> Tensor:
    shifted = (transition + slack).clamp_min(0)
    return shifted / shifted.sum(1, keepdim=True)


class Baselines:
    """One hidden layer, trained by Adam. A tenth of the items choose the step to stop at, by noisy loss."""

    def __init__(self, train: Sample, settings: Settings) -> None:
        self.settings = settings
        self.centre, self.scale = train.x.mean(0), np.where(train.x.std(0) > 0, train.x.std(0), 1)
        order = torch.randperm(len(train.y))
        x, y, cut = self.standardise(train.x)[order], torch.as_tensor(train.y)[order], len(order) // 10
        self.validation, self.training = (x[:cut], y[:cut]), (x[cut:], y[cut:])

    def standardise(self, x: np.ndarray) -> Tensor:
        return torch.as_tensor((x - self.centre) / self.scale, dtype=torch.float32)

    def train(
        self,
        loss: Loss,
        transition: Callable[[], Tensor],
        start: nn.Module | None = None,
        slack: Tensor | None = None,
    ) -> nn.Module:
        (x, y), hidden = self.training, self.settings["hidden"]
        net = start or nn.Sequential(nn.Linear(x.shape[1], hidden), nn.ReLU(), nn.Linear(hidden, 2))
        learned = [*net.parameters(), *([] if slack is None else [slack])]
        rate = self.settings["lr" if slack is None else "revision_lr"]
        optimizer = torch.optim.Adam(learned, rate, weight_decay=self.settings["weight_decay"], fused=True)
        best_loss, best = np.inf, [weight.detach().clone() for weight in learned]
        for step, rows in enumerate(
            torch.randint(len(y), (self.settings["steps"], self.settings["batch_size"])), 1
        ):
            optimizer.zero_grad()
            loss(net(x[rows]), y[rows]).backward()
            optimizer.step()
            if step % 10 == 0:
                with torch.no_grad():
                    noisy_chances = (net(self.validation[0]).softmax(1) @ transition()).clamp_min(1e-6)
                    noisy_loss = float(nn.functional.nll_loss(noisy_chances.log(), self.validation[1]))
                if noisy_loss < best_loss:
                    best_loss, best = noisy_loss, [weight.detach().clone() for weight in learned]
        for weight, value in zip(learned, best, strict=True):
            weight.data.copy_(value)
        return net

    def noisy_chances(self) -> Tensor:
        net = self.train(nn.functional.cross_entropy, lambda: torch.eye(2))
        return net(self.training[0]).softmax(1).detach()

    def backward_corrected(self, transition: Tensor) -> nn.Module:
        return self.train(
            lambda logits, labels: backward_loss(logits, labels, transition), lambda: transition
        )

    def t_revision(self, transition: Tensor) -> tuple[nn.Module, Tensor]:
        """Train with the first estimate of T, then learn a correction to it together with the network."""
        slack = torch.zeros(2, 2, requires_grad=True)

        def loss(logits: Tensor, labels: Tensor) -> Tensor:
            return reweighted_loss(logits, labels, revised(transition, slack))

        net = self.train(loss, lambda: transition)
        net = self.train(loss, lambda: revised(transition, slack), net, slack)
        return net, revised(transition, slack).detach()


def baselines(settings: Settings, rng: np.random.Generator) -> Iterator[Row]:
    [(alpha, delta)] = settings["targets"]
    for cell, train, test in samples(settings, rng):
        m0, m1 = cell["m0"], cell["m1"]
        r0, r1 = flip_rates(m0, m1, share=m1 + (m0 - m1) * float(np.mean(train.y == 0)))
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(new_seed(rng))
            runs = Baselines(train, settings)
            chances = runs.noisy_chances()
            nets = {
                ("backward", "true"): runs.backward_corrected(torch.tensor([[1 - r0, r0], [r1, 1 - r1]])),
                ("backward", "estimated"): runs.backward_corrected(estimate_transition(chances, 0.97)),
                ("t-revision", "estimated"): runs.t_revision(estimate_transition(chances, 1.0))[0],
            }
        for (method, claim), net in nets.items():
            wrong = net(runs.standardise(test.x)).argmax(1).numpy() != test.y
            errors = {"type1": float(wrong[test.y == 0].mean()), "type2": float(wrong[test.y == 1].mean())}
            yield outcome_row({**cell, "alpha": alpha, "delta": delta, "claim": claim}, method, errors)
