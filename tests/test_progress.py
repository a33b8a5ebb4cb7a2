"""Long work is not silent."""

import itertools

from np_lightning import progress
from tests.commands import run
from tests.pictures import make_folder


def test_a_log_gets_a_line_a_minute_with_the_time_left(monkeypatch, capsys):
    monkeypatch.setattr(progress, "monotonic", itertools.count(0, 5).__next__)
    assert list(progress.progress(range(30), "Study", "runs", total=130, done=100)) == list(range(30))
    assert capsys.readouterr().err.splitlines() == [
        "Study: 102 of 130 runs, about 2 min left",
        "Study: 114 of 130 runs, about 80 s left",
        "Study: 126 of 130 runs, about 20 s left",
    ]


def test_fit_logs_each_stage_in_plain_lines(monkeypatch, tmp_path):
    monkeypatch.setattr(progress, "FIRST_SECONDS", 0)
    make_folder(tmp_path / "photos", {"tumour": 90, "healthy": 40})
    data = ("--data.root", "photos", "--data.protected", "tumour")
    status, _, err = run("fit", "--config", "configs/image_folder.yaml", *data, "--trainer.max_epochs", 3)
    stages = {line.partition(":")[0] for line in err.splitlines() if line.endswith(" left")}
    assert status == 0 and stages >= {"Reading", "Training", "Scoring"} and "\r" not in err
