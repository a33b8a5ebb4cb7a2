import pytest
import torch

import np_lightning as npl
from tests.expect import may_warn, needs_onnx
from tests.scoring import shapes
from tests.training.toys import Net, X, Y, batches, saved

SUFFIXES = [".pt2", pytest.param(".onnx", marks=needs_onnx)]


def run(file, *inputs):
    if file.endswith(".pt2"):
        return torch.export.load(file).module()(*inputs)[0].detach()
    session = pytest.importorskip("onnxruntime").InferenceSession(file)
    named = inputs[0] if isinstance(inputs[0], dict) else {f"input_{i}": x for i, x in enumerate(inputs)}
    return torch.tensor(session.run(None, {name: x.numpy() for name, x in named.items()})[0])


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_dict_without_its_labels_and_unused_fields(suffix):
    path = saved(shapes.Table(), dataloader=batches(shapes.columns))
    classifier = npl.NPClassifier.from_checkpoint(path, shapes.Table)
    npl.export(classifier, shapes.columns(X[:5], Y[:5]), f"m{suffix}")
    torch.testing.assert_close(
        run(f"m{suffix}", inputs := {"left": X[:, :1], "right": X[:, 1:]}), classifier.score(inputs)
    )


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.slow_but(".pt2")
def test_several_tensors(suffix):
    path = saved(shapes.Masked(), dataloader=batches(shapes.masked), scores_from="logits")
    classifier, (x, y, mask) = npl.NPClassifier.from_checkpoint(path, shapes.Masked), shapes.masked(X, Y)
    npl.export(classifier, (x, y, mask) if suffix == ".pt2" else (x, mask), f"m{suffix}")
    torch.testing.assert_close(run(f"m{suffix}", x, mask), classifier.score((x, mask)))


def test_a_score_fn_that_reads_labels_and_predictions_afterwards():
    def score_fn(module, batch):
        return module(batch["image"]), batch["label"]

    path = saved(Net(4), dataloader=batches(shapes.images), score_fn=score_fn, protected=1)
    classifier = npl.NPClassifier.from_checkpoint(path, Net, score_fn=score_fn)
    example = X.clone()
    npl.export(classifier, example, "m.pt2")
    assert torch.equal(example, X)
    torch.testing.assert_close(run("m.pt2", X), classifier.score(X))
    assert all(not tensor.any() for tensor in torch.export.load("m.pt2").example_inputs[0])


@may_warn("only-weights-checked")
def test_objects_are_refused():
    path = saved(shapes.GraphNet(), dataloader=batches(shapes.Graphs))
    with pytest.raises(ValueError, match=r"Only tensors.*NPClassifier"):
        npl.export(npl.NPClassifier.from_checkpoint(path, shapes.GraphNet), shapes.Graphs(X), "m.pt2")
