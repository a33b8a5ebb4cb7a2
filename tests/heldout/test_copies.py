"""Copies of an item never straddle one of our splits, and rows that coincide by nature are left alone."""

import shutil

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import sparse
from sklearn.datasets import load_breast_cancer, load_digits, load_iris
from sklearn.ensemble import ExtraTreesClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.naive_bayes import GaussianNB
from torch.utils.data import ConcatDataset, Subset, TensorDataset

import np_lightning as npl
from np_lightning.stats.sampling.copies import copied_rows
from np_lightning.vision.folder import ImageFolderDataModule
from tests.draws import sampling_error
from tests.expect import TIES, may_warn, warns
from tests.pictures import make_folder

COPIES = "copies"


def population(rng, n0, n1):
    y = np.repeat([0, 1], [n0, n1])
    return rng.normal(0.6 * y[:, None], size=(len(y), 6)), y


@may_warn(COPIES, TIES)
def test_the_estimator_keeps_its_promise_after_oversampling():
    rng, violations = np.random.default_rng(0), {True: [], False: []}
    fresh = population(rng, 0, 3000)[0]
    for seed in range(30):
        X, y = population(rng, 1000, 200)
        rows = np.concatenate([np.arange(1200), rng.integers(1000, 1200, 800)])
        for find in (True, False)[: 1 + (seed < 3)]:
            trees = ExtraTreesClassifier(15, min_samples_leaf=2, random_state=0)
            options = {"rule": "exact", "protected": 1, "seed": seed, "find_copies": find}
            model = npl.NoisyNPClassifier(trees, alpha=0.1, delta=0.1, **options).fit(X[rows], y[rows])
            violations[find].append(np.mean(model.predict(fresh) == 0) > 0.1)
    assert all(violations[False])
    assert np.mean(violations[True]) <= 0.1 + sampling_error(0.1, 30)


@pytest.mark.parametrize(
    "form",
    [
        lambda X: X,
        lambda X: X.round(2).astype(np.float32),
        lambda X: pd.DataFrame(X).assign(site="north"),
        lambda X: sparse.csr_matrix(np.tile(X, 60)),
        lambda X: [f"A report of some length, which measured {row}" for row in X],
    ],
)
def test_copies_are_found_in_every_form(form):
    rows = np.concatenate([np.arange(500), np.arange(100), np.arange(50)])
    assert (
        copied_rows(form(population(np.random.default_rng(0), 250, 250)[0][rows])).tolist() == rows.tolist()
    )


@pytest.mark.parametrize("n", [300, 3000, 30_000])
@pytest.mark.parametrize(
    "make",
    [
        lambda rng, n: rng.integers(3, size=(n, 4)),
        lambda rng, n: rng.random((n, 20)) < 0.05,
        lambda rng, n: rng.integers(2, size=(n, 16)),
        lambda rng, n: np.column_stack([rng.integers(18, 90, n), rng.poisson(1, (n, 4))]),
        lambda rng, n: rng.normal(size=(n, 2)).round(1),
        lambda rng, n: np.where(rng.random((n, 1)) < 0.3, 0, rng.normal(size=(n, 5))),
        lambda rng, n: rng.integers(1, 6, (n, 1)) + (rng.random((n, 10)) < 0.1),
    ],
)
def test_rows_that_coincide_by_nature_are_no_copies(make, n):
    assert np.array_equal(copied_rows(make(np.random.default_rng(0), n)), np.arange(n))


@pytest.mark.parametrize("load", [load_breast_cancer, load_digits, load_iris])
def test_well_known_data_sets_are_split_as_ever(load):
    X, y = load(return_X_y=True)
    model = npl.NoisyNPClassifier(
        LogisticRegression(solver="liblinear"), alpha=0.3, delta=0.3, rule="exact", protected=0
    )
    labels = np.minimum(y, 1)
    assert model.fit(X, labels).held_out_.tolist() == npl.split_indices(labels).held_out.tolist()


@pytest.mark.parametrize("shape", [(8,), (3, 16, 16)])
@pytest.mark.parametrize("wrapped", ["tensors", "subset", "concatenated", "concatenated with labels"])
def test_the_data_module_holds_out_distinct_items_that_were_not_trained_on(shape, wrapped):
    x, y = torch.randn(400, *shape, generator=torch.Generator().manual_seed(0)), torch.arange(400) % 2
    rows = np.concatenate([np.arange(400), *[np.arange(0, 400, 2)] * 2])
    plain = TensorDataset(x, y)
    dataset = {"tensors": TensorDataset(x[rows], y[rows]), "subset": Subset(plain, rows.tolist())}.get(
        wrapped, ConcatDataset([plain, Subset(plain, rows[400:].tolist())])
    )
    data = npl.HeldOutDataModule(dataset, labels=y[rows] if "labels" in wrapped else None)
    held_out = rows[data.split.held_out].tolist()
    assert len(set(held_out)) == len(held_out) > 200
    assert not set(held_out) & set(rows[data.split.train])
    assert data.held_out_set.notes[0].code == "copies"
    assert not npl.HeldOutDataModule(plain).held_out_set.notes


def test_an_image_saved_three_times_stays_on_one_side(tmp_path):
    root = make_folder(tmp_path / "images", {"a": 60, "b": 60}, size=16)
    for file in list(root.rglob("*.png")):
        for copy in "xy":
            shutil.copy(file, file.with_name(f"{file.stem}{copy}.png"))
    data = ImageFolderDataModule("a", str(root))
    data.image_size = 16
    data.setup("fit")
    train, held_out = (
        [data.names[at][:6] for at in part] for part in (data.split.train, data.split.held_out)
    )
    assert len(set(held_out)) == len(held_out) == 36
    assert not set(held_out) & set(train)
    assert "copies" in [note.code for note in data.notes]


def patients(rng, n):
    age, bmi = rng.normal(55, 12, n).round(), rng.normal(27, 4, n).round(1)
    return {
        "two decimals": rng.normal(size=(n, 3)).round(2),
        "one decimal": rng.normal(size=(n, 4)).round(1),
        "with an income": np.column_stack([age, bmi, rng.lognormal(10, 0.5, n).round()]),
        "with flags": np.column_stack([age, bmi, rng.random((n, 4)) < 0.3]),
    }


@pytest.mark.parametrize("kind", ["two decimals", "one decimal", "with an income", "with flags"])
@may_warn("chance-level", "chance-level-at-threshold")
def test_an_oversampled_class_is_seen_in_a_rounded_table(kind):
    rng = np.random.default_rng(0)
    x, y = patients(rng, 2500)[kind], (np.arange(2500) < 300).astype(int)
    assert np.array_equal(copied_rows(x, y), np.arange(2500))
    source = np.append(np.arange(2500), rng.integers(300, size=1900))
    model = npl.NoisyNPClassifier(GaussianNB(), alpha=0.2, delta=0.2, protected=1, rule="exact")
    with warns("copies"):
        held_out = model.fit(x[source], y[source]).held_out_
    data = npl.HeldOutDataModule(TensorDataset(torch.tensor(x[source]), torch.tensor(y[source])))
    for rows in (held_out, data.split.held_out):
        assert len(set(source[rows])) == len(rows)


def test_real_traffic_repeats_by_nature_until_it_is_oversampled(real_data):
    table = np.loadtxt(real_data / "spambase.data", delimiter=",")
    x, y = table[:, :-1], table[:, -1]
    source = np.append(np.arange(len(y)), np.flatnonzero(y))
    for columns in (x, x[:, :48] > 0, x[:, -3:]):
        assert np.array_equal(copied_rows(columns, y), np.arange(len(y)))
    assert np.all(copied_rows(x[source], y[source])[len(y) :] < len(y))


@pytest.mark.parametrize("protected", [0, 1])
def test_a_copy_under_the_other_label_leaves_the_item_protected(protected):
    x, y = torch.randn(400, 6, generator=torch.Generator().manual_seed(0)), torch.arange(400) % 2
    data = npl.HeldOutDataModule(
        TensorDataset(torch.cat([x, x[:100]]), torch.cat([y, 1 - y[:100]])), protected=protected
    )
    assert set(data.held_out_labels[data.split.held_out % 400 < 100].tolist()) == {protected}
    assert data.held_out_set.notes[1].figures == {"count": 100}


@pytest.mark.parametrize("defaults", [[12], [300], [40, 30, 20]])
def test_a_few_common_rows_do_not_hide_oversampling(defaults):
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(3000, 8)), np.arange(3000) // 1500
    x[: sum(defaults)] = np.repeat(np.arange(len(defaults)), defaults)[:, None]
    source = np.append(np.arange(3000), rng.choice(np.arange(400, 1500), 450))
    assert np.array_equal(copied_rows(x[source], y[source])[3000:], source[3000:])
