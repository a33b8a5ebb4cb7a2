"""The weighted rule through the callback: groups in batches and splits, masks, and later audits."""

import lightning as L
import numpy as np
import pytest
import torch
from torch.utils.data import TensorDataset

import np_lightning as npl
from np_lightning.scoring.masks import order_statistics
from np_lightning.stats.inputs.masks import MaskScores
from tests.expect import may_warn, warns
from tests.training.toys import (
    Net,
    X,
    Y,
    assert_right,
    batches,
    callback,
    fit,
    loader,
    points,
    saved,
    trainer,
)

WEIGHTED = {"rule": "weighted", "m0": 1.0, "m1": 0.0}


def patient(x):
    return (x[:, 3] * 40).long()


class Keywords(Net):
    def forward(self, **inputs):
        assert list(inputs) == ["x"]
        return self.net(inputs["x"])


@pytest.mark.parametrize(
    ("model", "make", "groups"),
    [
        (Keywords, lambda x, y: {"x": x, "y": y, "who": [f"p{n}" for n in patient(x).tolist()]}, "who"),
        (Net, lambda x, y: (x, y, patient(x)), 2),
        (Net, lambda x, y: (x, y), lambda batch: patient(batch[0])),
        (Net, lambda x, y: (x, y), patient(X).tolist()),
    ],
)
def test_groups(model, make, groups):
    path = saved(model(), dataloader=batches(make), groups=groups, **WEIGHTED)
    assert assert_right(path, groups=patient(X), **WEIGHTED).weighting.groups == len(patient(X).unique())
    assert npl.NPClassifier.from_checkpoint(path, model)(X).shape == (401,)
    with warns("groups-dropped"):
        npl.calibrate_checkpoint(path, Net, loader(), alpha=0.1, delta=0.1)


def test_a_split_by_groups_is_seen_before_training():
    data = npl.HeldOutDataModule(TensorDataset(X, Y), groups=patient(X))
    run = trainer(callback(dataloader=None))
    with pytest.raises(npl.CalibrationWarning, match="groups-ignored"):
        run.fit(Net(), datamodule=data)
    assert run.global_step == 0


def test_an_aimed_audit_of_the_papers_split_without_a_second_training():
    x, y = points(4000, 3)
    data, run = npl.HeldOutDataModule(TensorDataset(x, y)), trainer(callback(dataloader=None), max_epochs=1)
    run.fit(Net(), datamodule=data)
    path = run.checkpoint_callback.best_model_path
    scores = npl.NPClassifier.from_checkpoint(path, Net).score(x[data.split.held_out])
    target = {"alpha": 0.1, "delta": 0.1}
    plan = npl.plan_audit(scores, data.held_out_labels, 400, **target, sampling_rates=data.sampling_rates)
    audit = plan.answer(data.held_out_labels[plan.positions])
    found = npl.calibrate_checkpoint(path, Net, data, **target, rule="weighted", audit=audit)
    wanted = npl.calibrate(scores, data.held_out_labels, **target, rule="weighted", audit=audit)
    assert found.threshold == pytest.approx(wanted.threshold, abs=1e-5)
    assert dict(found.weighting.sampling_rates) == pytest.approx({0: 2 / 3, 1: 1 / 2})
    with pytest.raises(ValueError, match="training would change them"):
        trainer(callback(dataloader=None, audit=audit, **WEIGHTED)).fit(Net(), datamodule=data)


def test_sampling_rates_are_not_forgotten_between_training_and_the_audit():
    rates, target = {0: 1, 1: 0.5}, {"alpha": 0.2, "delta": 0.1}
    path = saved(sampling_rates=rates, **WEIGHTED)
    scores = npl.NPClassifier.from_checkpoint(path, Net).score(X)

    def audited(plan_rates=None, **more):
        plan = npl.plan_audit(scores, Y, 300, **target, sampling_rates=plan_rates)
        options = {"rule": "weighted", "audit": plan.answer(Y[plan.positions]), "out": "audited.ckpt"}
        return npl.calibrate_checkpoint(path, Net, loader(), **target, **options, **more)

    assert not audited(rates).warnings
    assert not audited(sampling_rates={0: 1, 1: 1}).warnings
    with warns("rates-dropped"):
        audited()


def scans(n, seed, side=24):
    """Lesions, labelled 1, whose brightness differs from image to image. Some images have none."""
    random = torch.Generator().manual_seed(seed)
    masks = (
        torch.rand(n, side, side, generator=random) < 1.2 * torch.rand(n, 1, 1, generator=random) - 0.3
    ).long()
    level = 2.5 + 0.8 * torch.randn(n, 1, 1, generator=random)
    return (masks * level + 0.5 * torch.randn(masks.shape, generator=random))[:, None], masks


class Segmenter(L.LightningModule):
    def __init__(self, outputs=1):
        super().__init__()
        self.save_hyperparameters()
        self.gain = torch.nn.Parameter(torch.ones(()))

    def forward(self, x):
        return torch.cat([0 * x] * (self.hparams.outputs - 1) + [x * self.gain], 1)

    def training_step(self, batch, _):
        return 0 * self.gain

    def test_step(self, batch, _):
        pass

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.1)


@pytest.mark.parametrize(
    ("outputs", "protected", "make"),
    [
        (1, 1, lambda x, masks: (x, masks[:, None].float())),
        (2, 1, lambda x, masks: {"image": x, "mask": masks}),
        (2, 0, lambda x, masks: (x, masks)),
    ],
)
def test_masks_give_the_threshold_of_all_their_pixels_or_one_just_safer(outputs, protected, make):
    x, masks = scans(120, 0)
    masks[:, 0] = 255
    held_out, settings = batches(make, x, masks, 16), {**WEIGHTED, "protected": protected, "ignore": 255}
    run = fit(callback(dataloader=held_out, **settings), model=Segmenter(outputs), max_epochs=1)
    path = run.checkpoint_callback.best_model_path
    classifier, image = npl.NPClassifier.from_checkpoint(path, Segmenter), np.arange(120).repeat(24 * 24)
    found = classifier.calibration

    def every_pixel(alpha):
        return npl.calibrate(x.flatten(), masks.flatten(), alpha=alpha, delta=0.1, groups=image, **settings)

    wanted, side = every_pixel(0.1), -1 if protected else 1
    assert side * wanted.threshold <= side * found.threshold <= side * every_pixel(0.096).threshold
    assert (found.n0, found.n1, found.type2) == (wanted.n0, wanted.n1, pytest.approx(wanted.type2, abs=0.01))
    assert torch.equal(classifier(x) == protected, found.keeps_protected(x[:, 0]))
    classifier.verify(held_out)
    [logged] = run.test(run.lightning_module, held_out, verbose=False)
    assert logged["np/test_type1"] == pytest.approx(
        found.weighting.released0[found.threshold_position()], abs=1e-5
    )


def test_what_is_kept_of_an_image_does_not_grow_with_it():
    shapes = set()
    for side in (4, 300):
        x, masks = scans(3, 1, side)
        edges, counts = order_statistics(x, masks, (1,), ())
        shapes.add(edges.shape)
        assert MaskScores(edges.numpy(), counts.numpy()).rows(mirrored=True)[3].sum() == masks.numel()
    assert len(shapes) == 1


@may_warn("ties")
def test_the_other_rules_name_this_one_for_masks_flattened_or_not():
    held_out = loader(*scans(10, 0), 4)
    with pytest.raises(ValueError, match='rule="weighted"'):
        fit(callback(dataloader=held_out, protected=1), model=Segmenter())
    flattened = callback(
        dataloader=held_out,
        protected=1,
        m0=1,
        m1=0,
        score_fn=lambda m, b: (m(b[0]).flatten(), b[1].flatten()),
    )
    with warns("more-scores-than-items"):
        fit(flattened, model=Segmenter())
    with pytest.raises(ValueError, match="groups with items labelled protected"):
        fit(callback(dataloader=held_out, protected=1, **WEIGHTED), model=Segmenter())


def test_a_nan_pixel_is_refused():
    x, masks = scans(60, 0)
    x[40, 0, 3, 3] = torch.nan
    with pytest.raises(ValueError, match="NaN"):
        fit(callback(dataloader=loader(x, masks), protected=1, **WEIGHTED), model=Segmenter())
