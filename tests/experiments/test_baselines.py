import numpy as np
import pytest
import torch

from np_lightning.experiments.kliep import density_ratio
from np_lightning.experiments.liu_tao import estimate_flip_rates, flip_rates_by_default_kliep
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
        "weight_decay": 1e-4,
    }
    runs, grid = Baselines(flipped(clean.x, clean.y, rng), settings), np.linspace(0, 2, 201)[:, None]

    def boundary(net):  # the Bayes rule cuts at 1 on clean labels, and at 0.65 on these
        return 2 * (net(runs.standardise(grid)).argmax(1) == 0).double().mean().item()

    assert boundary(runs.backward_corrected(TRANSITION)) == pytest.approx(1, abs=0.15)


def test_t_revision_on_classes_that_have_anchors():
    torch.manual_seed(0)
    rng = np.random.default_rng(0)
    clean = clean_sample("line", 2000, rng)
    x = clean.x + 4 * clean.y[:, None]
    stages = {"noisy_epochs": 5, "reweighted_epochs": [3, 2], "revision_epochs": 2, "revision_lr": 1e-4}
    settings = {"hidden": 8, "batch_size": 128, "lr": 0.1, "weight_decay": 1e-4, "t_revision": stages}
    runs = Baselines(flipped(x, clean.y, rng), settings)
    net, revised = runs.t_revision()
    assert np.mean(net(runs.standardise(x)).argmax(1).numpy() == clean.y) > 0.98
    assert torch.allclose(revised, TRANSITION, atol=0.15)  # anchors near the top understate the noise
    assert not torch.allclose(revised.sum(1), torch.ones(2), atol=1e-4)  # as published, it is not clipped


def test_the_weights_carry_a_gradient_only_during_revision():
    logits, labels = torch.tensor([[0.3, -1.2]], requires_grad=True), torch.tensor([1])
    assert torch.autograd.gradcheck(
        lambda own: reweighted_loss(own, labels, TRANSITION.double(), detach=False), logits.double()
    )
    [held], [plain] = (
        torch.autograd.grad(loss, logits)
        for loss in (reweighted_loss(logits, labels, TRANSITION), -logits.log_softmax(1)[0, 1])
    )
    chances = logits.softmax(1)
    assert torch.allclose(held, plain * chances[0, 1] / (chances @ TRANSITION)[0, 1])


def test_kliep_against_the_ratio_of_two_normal_densities():
    rng, is_narrow = np.random.default_rng(0), np.arange(2000) < 1000
    x = rng.normal(0, np.where(is_narrow, 0.5, 1))
    found, true = density_ratio(x[:, None], is_narrow, rng), 2 * np.exp(-1.5 * x**2)
    assert found[~is_narrow].mean() == pytest.approx(1)
    divergence, standard_error = np.log(2) - 0.375, 0.035
    assert np.log(found[is_narrow]).mean() == pytest.approx(divergence, abs=3.5 * standard_error)
    assert np.corrcoef(found, true)[0, 1] > 0.9


def test_default_kliep_on_two_separate_points():
    rng, true = np.random.default_rng(0), np.repeat([0, 1], 2000)
    sample = flipped(true[:, None] + 0.01 * rng.random((4000, 1)), true, rng)
    assert flip_rates_by_default_kliep(sample.x, sample.y, rng) == pytest.approx((0.3, 0.1), abs=3.5 * 0.0103)
