"""The callback, checkpoints, the classifier and the metrics, around a model whose output is its input."""

import lightning as L
import torch
from torch.utils.data import DataLoader

import np_lightning as npl
from tests.ways_in.by_python import by_head, contained, joined, settings
from tests.ways_in.problems import ALPHA, DELTA, N_ITEMS


class PassThrough(L.LightningModule):
    def __init__(self):
        super().__init__()
        self.scale = torch.nn.Parameter(torch.ones(()))

    def forward(self, x):
        return x * self.scale

    def training_step(self, batch, _):
        return self(batch).sum()

    def test_step(self, *_):
        pass

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=0)


def suits_batches(problem):
    """A batch's labels are a tensor or a list of text, never a mix. A model's scores are finite."""
    return (problem.is_text or problem.has.ignore != "text") and not problem.has.infinite


def inputs(problem, items):
    return torch.tensor(joined(problem, items.scores), dtype=torch.float32)


def loader(problem, items):
    x, y = (
        inputs(problem, items),
        contained(joined(problem, items.labels), "list" if problem.is_text else "tensor"),
    )

    def collate(rows):
        return x[rows], [y[row] for row in rows] if problem.is_text else y[rows]

    return DataLoader(range(N_ITEMS), batch_size=700, collate_fn=collate)


def task(problem):
    return "multilabel" if problem.has.heads else None


def trainer(*callbacks):
    quiet = {"enable_progress_bar": False, "enable_model_summary": False, "logger": False}
    return L.Trainer(
        accelerator="cpu", max_steps=1, enable_checkpointing=False, callbacks=list(callbacks), **quiet
    )


def train(path, *callbacks, resume_from=None):
    fitted = trainer(*callbacks)
    fitted.fit(PassThrough(), DataLoader([torch.ones(())]), ckpt_path=resume_from)
    fitted.save_checkpoint(path, weights_only=False)
    return path


def callback(problem):
    """A plan is for the scores of a model that is trained already, so it goes to a finished run."""
    about = settings(problem) | {"task": task(problem), "dataloader": loader(problem, problem.held_out)}
    finished = train("finished.ckpt") if problem.is_planned else None
    return train("callback.ckpt", npl.NoisyNPCalibration(**about, verbose=False), resume_from=finished)


def calibrate_checkpoint(problem):
    path, held_out = train("afterwards.ckpt"), loader(problem, problem.held_out)
    about = settings(problem)
    if problem.states_what_plan_knows:
        about["task"] = task(problem)
    npl.calibrate_checkpoint(path, PassThrough, held_out, device="cpu", **about)
    return path


def classify(problem, path):
    if path.endswith(".ckpt"):
        classifier = npl.NPClassifier.from_checkpoint(path, PassThrough)
    else:
        classifier = npl.NPClassifier(PassThrough(), npl.load_calibration(path))
    return by_head(problem, classifier(inputs(problem, problem.later)))


def metrics(problem, path):
    calibration, later, found = npl.load_calibration(path), problem.later, []
    heads = list(calibration) if problem.has.heads else [calibration]
    for head, scores, labels in zip(heads, later.scores, later.labels, strict=True):
        batch = contained(scores, "tensor"), contained(labels, "tensor")
        found.append([metric(head)(*batch).item() for metric in (npl.TypeIError, npl.TypeIIError)])
    return found


def logged_errors(problem, path):
    tester = trainer(npl.NoisyNPCalibration(ALPHA, DELTA, task=task(problem), verbose=False))
    [logged] = tester.test(PassThrough(), loader(problem, problem.later), ckpt_path=path, verbose=False)
    prefixes = [f"np/{name}" for name in problem.head_names] if problem.has.heads else ["np"]
    return [[logged.get(f"{prefix}/test_{kind}") for kind in ("type1", "type2")] for prefix in prefixes]
