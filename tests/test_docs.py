"""The examples in the README and the docs, run as written."""

import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from torch.utils.data import TensorDataset

from tests.commands import ok
from tests.draws import draw
from tests.expect import needs_onnx
from tests.pictures import ROOT, SHIPPED, make_folder
from tests.training.toys import Net, points

PAGES = ["README.md", "docs/rules.md", "docs/lightning.md", "docs/own-data.md"]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


@needs_onnx
@pytest.mark.parametrize("page", PAGES)
def test_examples(page, tmp_path, monkeypatch):
    monkeypatch.setenv("PL_TRAINER_DEVICES", "1")
    scores, labels, true = draw(np.random.default_rng(0), 600, 600)
    pd.DataFrame({"score": scores, "label": labels}).to_csv("scores.csv")
    make_folder(tmp_path / "photos", {"tumour": 250, "healthy": 150})
    Path("checkpoints").mkdir()
    shutil.copy(SHIPPED, "checkpoints")
    commands = [
        line
        for block in blocks(page, "bash")
        for line in block.splitlines()
        if line.startswith("np-lightning")
    ]
    for command in commands:
        ok(*shlex.split(command)[1:])
        if "--out audit.xlsx" in command:
            sheet = pd.read_excel("audit.xlsx")
            sheet.assign(true_label=true[sheet["position"]]).to_excel("audit.xlsx", index=False)

    x, y = points(900, 0)
    names = {"MyModule": Net, "dataset": TensorDataset(x, y), "x": x, "scores": scores, "labels": labels}
    for block in blocks(page, "python"):
        exec(block, names)
    assert {"calibration", "classifier", "model"} & set(names)


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda page: page.name
)
def test_links_lead_somewhere(page):
    for target, _, anchor in (link.partition("#") for link in re.findall(r"\]\(([^)]+)\)", page.read_text())):
        file = page.parent / target if target else page
        assert file.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", file.read_text(), re.MULTILINE)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]
