import numpy as np
import pytest
import torch

from np_lightning.experiments.liu_tao import estimate_flip_rates
from np_lightning.experiments.loss_correction import (
    Baselines,
    backward_loss,
    estimate_transition,
    reweighted_loss,
)
from np_lightning.experiments.samples import Sample, clean_sample

TRANSITION = torch.tensor([[0.7, 0.3], [0.1, 0.9]])


def test_backward_loss_is_unbiased_for_the_clean_loss():
    logits = torch.tensor([[0.3, -1.2]])
    for true in (0, 1):
        mean = sum(
            TRANSITION[true, label] * backward_loss(logits, torch.tensor([label]), TRANSITION)
            for label in (0, 1)
        )
        assert mean.item() == pytest.approx(-logits.log_softmax(1)[0, true].item())


def test_reweighted_loss_is_unbiased_at_the_true_posterior():
    clean = torch.tensor([[0.2, 0.8]])
    mean = sum(
        (clean @ TRANSITION)[0, label] * reweighted_loss(clean.log(), torch.tensor([label]), TRANSITION)
        for label in (0, 1)
    )
    assert mean.item() == pytest.approx(-(clean * clean.log()).sum().item())


def test_anchors_give_back_the_transition_matrix():
    posterior = torch.linspace(-0.2, 1.2, 200).clamp(0, 1)
    noisy = torch.stack([posterior, 1 - posterior], 1) @ TRANSITION
    assert torch.allclose(estimate_transition(noisy, 0.97), TRANSITION)


def flipped(x, true, rng):
    return Sample(x, (rng.random(len(true)) < TRANSITION[true, 1].numpy()).astype(np.int64))


def test_liu_tao_on_two_separate_points():
    rng, true = np.random.default_rng(0), np.repeat([0, 1], 2000)
    sample = flipped(true[:, None] + 0.01 * rng.random((4000, 1)), true, rng)
    assert estimate_flip_rates(sample.x, sample.y, rng) == pytest.approx((0.3, 0.1), abs=3.5 * 0.0103)


def test_training_finds_the_clean_boundary_given_the_true_matrix():
    torch.manual_seed(0)
    rng = np.random.default_rng(0)
    clean = clean_sample("line", 10_000, rng)
    settings = {
        "hidden": 8,
        "steps": 400,
        "batch_size": 1024,
        "lr": 0.02,
        "revision_lr": 0.0001,
        "weight_decay": 1e-4,
    }
    runs, grid = Baselines(flipped(clean.x, clean.y, rng), settings), np.linspace(0, 2, 201)[:, None]

    def boundary(net):  # the Bayes rule cuts at 1 on clean labels, and at 0.65 on these
        return 2 * (net(runs.standardise(grid)).argmax(1) == 0).double().mean().item()

    assert boundary(runs.backward_corrected(TRANSITION)) == pytest.approx(1, abs=0.15)
    net, revised = runs.t_revision(TRANSITION)
    assert boundary(net) == pytest.approx(1, abs=0.15)
    assert not torch.equal(revised, TRANSITION)
    assert torch.allclose(revised.sum(1), torch.ones(2))
