"""The examples in the README and the docs, run as written."""

import re
import shlex

import numpy as np
import pandas as pd
import pytest
from torch.utils.data import TensorDataset

from tests.commands import ok
from tests.draws import draw
from tests.expect import needs_onnx
from tests.pictures import ROOT, make_folder
from tests.recheck.pages import answer_page
from tests.training.toys import Net, loader, points, train_loader

PAGES = [
    "README.md",
    "docs/rules.md",
    "docs/audits.md",
    "docs/promises.md",
    "docs/lightning.md",
    "docs/own-data.md",
    "docs/warnings.md",
]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


@needs_onnx
@pytest.mark.parametrize("page", PAGES)
@pytest.mark.slow_but("README", "rules", "audits", "promises", "lightning", "warnings")
def test_examples(page, tmp_path, monkeypatch):
    monkeypatch.setenv("PL_TRAINER_DEVICES", "1")
    scores, labels, true = draw(np.random.default_rng(0), 600, 600)
    texts = [f"Item <{at}>" for at in range(len(true))]
    pd.DataFrame({"score": scores, "label": labels, "text": texts}).sample(frac=1, random_state=0).to_csv(
        "scores.csv", index=False
    )
    make_folder(
        tmp_path / "photos",
        {"tumour": 250, "healthy": 150} if "own-data" in page else {"tumour": 90, "healthy": 40},
    )
    findings = {
        f"{kind}_{head}": values
        for head in ("effusion", "mass")
        for kind, values in (("score", scores), ("label", true))
    }
    pd.DataFrame(findings).to_csv("findings.csv")
    commands = [
        line
        for block in blocks(page, "bash")
        for line in block.splitlines()
        if line.startswith("np-lightning") and " demo " not in line  # it has its own test
    ]
    for command in commands:
        ok(*shlex.split(command, comments=True)[1:])
        if "audit scores.csv" in command:
            answer_page(command.split()[-1], lambda parts: str(true[int(re.findall(r"<(\d+)>", parts)[0])]))

    x, y = points(900, 0)
    names = {"MyModule": Net, "dataset": TensorDataset(x, y), "x": x}
    names["model"] = Net()
    names["model"].train_dataloader, names["model"].calibration_dataloader = train_loader, loader
    for block in blocks(page, "python"):
        exec(block, names)
    assert {"calibration", "classifier"} & set(names) or hasattr(names["model"], "calibration_")


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda page: page.name
)
def test_links_lead_somewhere(page):
    for target, _, anchor in (link.partition("#") for link in re.findall(r"\]\(([^)]+)\)", page.read_text())):
        file = page.parent / target if target else page
        assert file.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", file.read_text(), re.MULTILINE)
            assert anchor in [
                re.sub(r"[?',:]", "", heading.lower().replace(" ", "-")) for heading in headings
            ]
