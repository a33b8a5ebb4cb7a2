"""A checkpoint keeps the split that it was trained on, whichever method the data module has now."""

import numpy as np
import pytest
import torch
from torch.utils.data import TensorDataset

import np_lightning as npl
from tests.expect import may_warn, warns
from tests.training.toys import Net, points, trainer

X, Y = points(2400, 0)
GROUPS = np.arange(2400) // 4
WEIGHTED = {"alpha": 0.2, "delta": 0.1, "rule": "weighted"}
BIASED = "biased-group-split"


def data(**options):
    return npl.HeldOutDataModule(TensorDataset(X, Y), **{"groups": GROUPS, **options})


def trained(module, **options):
    calibrating = npl.NoisyNPCalibration(**WEIGHTED, verbose=False)
    fit = trainer(calibrating, **options)
    fit.fit(Net(), datamodule=module)
    fit.save_checkpoint("model.ckpt")
    return calibrating.calibration


def test_groups_go_by_coin_by_default():
    assert np.array_equal(
        data().split.train, npl.split_indices(Y, groups=GROUPS, split_method="random").train
    )
    assert "at least 90%" in " ".join(trained(data()).details().split())


@pytest.mark.parametrize(
    "given", [lambda own: own, lambda own: own.calibration_dataloader()], ids=["module", "loader"]
)
def test_a_biased_split_is_kept_and_named(given):
    with warns(BIASED):
        first = trained(data(split_method="stratified"))
    with warns(BIASED):
        again = npl.calibrate_checkpoint("model.ckpt", Net, given(data()), **WEIGHTED)
    assert (again.threshold, again.n0, again.n1) == (first.threshold, first.n0, first.n1)
    assert "about 90%" in " ".join(again.details().split())


@may_warn(BIASED)
def test_a_resumed_fit_trains_on_the_same_items():
    earlier, now = data(split_method="stratified"), data()
    trained(earlier)
    resumed = trainer(npl.NoisyNPCalibration(**WEIGHTED, verbose=False), max_epochs=5)
    resumed.fit(Net(), datamodule=now, ckpt_path="model.ckpt")
    assert resumed.train_dataloader.dataset.indices == earlier.split.train.tolist()
    assert np.array_equal(now.held_out_groups, earlier.held_out_groups)


def test_another_seed_is_still_refused():
    trained(data())
    with pytest.raises(npl.CalibrationError, match="trained on another split"):
        npl.calibrate_checkpoint("model.ckpt", Net, data(seed=1), **WEIGHTED)


def test_the_last_rows_are_held_out_and_the_summary_says_what_that_assumes():
    module = data(groups=None, split_method="chronological", held_out=0.25)
    assert module.split.held_out.tolist() == list(range(1800, 2400))
    trained(module)
    assert "while the future is like them" in " ".join(npl.load_calibration("model.ckpt").details().split())


def test_heads_are_split_by_the_method_too():
    heads = TensorDataset(X, torch.stack([Y, 1 - Y], 1))
    assert npl.HeldOutDataModule(heads, split_method="chronological").split.held_out[0] == 1200


def through_loaders(module, max_epochs=3, **options):
    calibrating = npl.NoisyNPCalibration(
        **WEIGHTED, verbose=False, dataloader=module.calibration_dataloader()
    )
    fit = trainer(calibrating, max_epochs=max_epochs)
    fit.fit(Net(), module.train_dataloader(), **options)
    fit.save_checkpoint("model.ckpt")
    return calibrating.calibration


@may_warn(BIASED)
@pytest.mark.parametrize("release", ["this one", "0.1.0", "0.1.0, without the callback"])
def test_a_checkpoint_without_the_data_module_s_state_keeps_its_split_too(release):
    earlier, now = data(split_method="stratified"), data()
    first, checkpoint = through_loaders(earlier), torch.load("model.ckpt")
    if release != "this one":
        del checkpoint["np_calibration"]["request"], checkpoint["np_calibration"]["sample_design"]
        for state in checkpoint["callbacks"].values():
            state.pop("split", None)
    if release.endswith("callback"):
        checkpoint["callbacks"] = {}
    torch.save(checkpoint, "model.ckpt")
    for _ in range(2):  # the first rewrites the file
        assert npl.calibrate_checkpoint("model.ckpt", Net, data(), **WEIGHTED).threshold == first.threshold
    through_loaders(now, max_epochs=4, ckpt_path="model.ckpt")
    assert (now.train_set.indices, now.state_dict()) == (earlier.train_set.indices, earlier.state_dict())
    assert npl.calibrate_checkpoint("model.ckpt", Net, data(), **WEIGHTED).n0 == first.n0


def test_a_checkpoint_that_tells_nothing_of_its_split_is_queried():
    fit = trainer()
    fit.fit(Net(), data().train_dataloader())
    fit.save_checkpoint("model.ckpt")
    with warns("split-unconfirmed"):
        npl.calibrate_checkpoint("model.ckpt", Net, data(), **WEIGHTED)
    assert not npl.calibrate_checkpoint("model.ckpt", Net, data(split_method="random"), **WEIGHTED).warnings
