"""The examples in the README and the docs, run as written. `make docs-output` stores what they print."""

import io
import os
import re
import shlex
import shutil
import subprocess
import sys
from contextlib import redirect_stdout

import numpy as np
import pandas as pd
import pytest
from torch.utils.data import TensorDataset

import np_lightning as npl
from np_lightning import report
from np_lightning.cli.arguments import build_parser
from tests.commands import ok
from tests.draws import draw
from tests.expect import needs_onnx
from tests.pictures import ROOT, make_folder
from tests.recheck.pages import answer_page
from tests.training.toys import Data, Net, callback, fit, points

UPDATE = "NP_LIGHTNING_UPDATE_DOCS" in os.environ
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.DOTALL | re.MULTILINE)
ALL = ["README.md", *sorted(page.relative_to(ROOT).as_posix() for page in ROOT.glob("docs/**/*.md"))]
ON_YOUR_DATA = [
    "README.md",
    "docs/rules.md",
    "docs/audits.md",
    "docs/promises.md",
    "docs/lightning.md",
    "docs/own-data.md",
    "docs/warnings.md",
    "docs/errors.md",
    "docs/guides/batch-jobs.md",
    "docs/guides/serving.md",
]
AS_PASTED = [
    page for page in ALL if re.search("quickstart|tutorials|guides", page) and page not in ON_YOUR_DATA
]


def run_page(page, names, after_command=lambda command: None):
    """A text block must be what the block before it printed, but for figures, which vary by machine."""
    text, printed = (ROOT / page).read_text(), ""

    def run(block):
        nonlocal printed
        language, code = block.groups()
        if language == "text":
            assert UPDATE or without_figures(code) == without_figures(printed)
            return f"```text\n{printed}```"
        with redirect_stdout(io.StringIO()) as out:
            if language == "python":
                exec(code, names)
            for command in re.findall(r"^np-lightning (.*)", code, re.MULTILINE):
                print(ok(*shlex.split(command, comments=True)), end="")
                after_command(command)
        printed = out.getvalue()
        return block[0]

    updated = BLOCK.sub(run, text)
    if UPDATE:
        (ROOT / page).write_text(updated)


def without_figures(text):
    return re.sub(r"-?\d[\d.,]*|True|False", "0", text).split()


@pytest.fixture(autouse=True)
def _one_device(monkeypatch):
    monkeypatch.setenv("PL_TRAINER_DEVICES", "1")


@pytest.mark.parametrize("page", AS_PASTED)
def test_pages_that_run_as_pasted(page, tmp_path):
    run_page(page, {"__name__": "__main__"})
    for picture in re.findall(r"!\[.*\]\((.*)\)", (ROOT / page).read_text()):
        assert (tmp_path / picture).stat().st_size
        if UPDATE:
            shutil.copy(picture, (ROOT / page).parent)


def test_the_readmes_first_example_runs_alone_without_a_warning():
    code, quickstart = (
        next(code for language, code in BLOCK.findall((ROOT / page).read_text()) if language == "python")
        for page in ("README.md", "docs/quickstart.md")
    )
    assert code == quickstart
    assert "trainer.fit(model, callbacks=[NoisyNPCalibration(alpha=.1, delta=.1, m0=.95, m1=.05)])\n" in code
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert "Warning" not in done.stdout + done.stderr
    assert len(done.stdout[done.stdout.index("Calibration of") :].splitlines()) <= 10


@needs_onnx
@pytest.mark.parametrize("page", ON_YOUR_DATA)
@pytest.mark.slow_but("README", "rules", "audits", "promises", "lightning", "warnings", "errors", "serving")
def test_pages_that_take_your_data(page, tmp_path):
    scores, labels, true = draw(np.random.default_rng(0), 600, 600)
    texts = [f"Item <{at}>" for at in range(len(true))]
    pd.DataFrame({"score": scores, "label": labels, "text": texts}).sample(frac=1, random_state=0).to_csv(
        "scores.csv", index=False
    )
    if "--data.root photos" in (ROOT / page).read_text():
        make_folder(tmp_path / "photos", {"tumour": 250, "healthy": 150})
    findings = {
        f"{kind}_{head}": values
        for head in ("effusion", "mass")
        for kind, values in (("score", scores), ("label", true))
    }
    pd.DataFrame(findings).to_csv("findings.csv")

    def answer(command):
        if command.startswith("audit scores.csv"):
            answer_page(command.split()[-1], lambda parts: str(true[int(re.findall(r"<(\d+)>", parts)[0])]))

    x, y = points(900, 0)
    names = {"__name__": "__main__", "MyModule": Net, "dataset": TensorDataset(x, y), "x": x, "data": Data()}
    if "serving" in page:
        names["path"] = fit(callback()).checkpoint_callback.best_model_path
    run_page(page, names, answer)
    assert {"calibration", "classifier"} & set(names) or list(tmp_path.rglob("*.ckpt"))


@pytest.mark.parametrize("page", ALL)
def test_links_lead_somewhere(page):
    page = ROOT / page
    text = BLOCK.sub("", page.read_text())
    for target, _, anchor in (link.partition("#") for link in re.findall(r"\]\(([^)]+)\)", text)):
        file = page.parent / target if target else page
        assert file.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", file.read_text(), re.MULTILINE)
            assert anchor in [
                re.sub(r"[?',:]", "", heading.lower().replace(" ", "-")) for heading in headings
            ]


def test_the_reference_has_every_public_name_with_an_example():
    listed = re.findall(r"^::: np_lightning\.(?:report\.)?(\w+)", (ROOT / "docs/api.md").read_text(), re.M)
    assert sorted(listed) == sorted([*npl.__all__, *report.__all__])
    for name in listed:
        assert ">>> " in getattr(npl if name in npl.__all__ else report, name).__doc__, name


def test_the_page_of_commands_is_their_own_help():
    def cell(action):
        flags = ", ".join(action.option_strings) or action.dest.upper()
        value = f" {action.metavar}" if action.metavar else ""
        return f"| `{flags}{value}` | {action.help} |".replace("...|", "... or ")

    page = ROOT / "docs/commands.md"
    text = page.read_text().partition("-->\n")[0] + "-->\n"
    for name, parser in build_parser()._subparsers._group_actions[0].choices.items():
        if name != "fit":
            text += f"\n## {name}\n\n{parser.description}\n\n| Argument | Meaning |\n| --- | --- |\n"
            assert all(action.help for action in parser._actions), name
            text += "".join(f"{cell(action)}\n" for action in parser._actions[1:])
    if UPDATE:
        page.write_text(text)
    assert page.read_text() == text
