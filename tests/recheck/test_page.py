"""What a page holds. tests/browser has what it does."""

import base64
import io
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import soundfile
import torch
from PIL import Image
from torch.utils.data import TensorDataset

import np_lightning as npl
from np_lightning.recheck import page
from tests.commands import TARGET, ok, refusal, result, run
from tests.recheck.pages import answer_page, page_data, page_items

RNG = np.random.default_rng(0)
TRUE = np.sort(RNG.integers(2, size=200))
SCORES, LABELS = RNG.normal(3 * TRUE), TRUE ^ np.isin(np.arange(200), [5, 50, 150, 170])
NAMES = np.array(["cat", "dog"])
PLAN = npl.plan_audit(SCORES, LABELS, 150, alpha=0.1, delta=0.1)
AUDIT = ("audit", "data/s.csv", "--budget", 150, *TARGET, "--protected", "cat", "--out", "recheck.html")


def embedded(item):
    return io.BytesIO(base64.b64decode(re.search(r'base64,([^"]*)', item)[1]))


def by_shade(item):
    return int(np.mean(Image.open(embedded(item))) > 128)


def write_table(**columns):
    Path("data").mkdir(exist_ok=True)
    table = pd.DataFrame({"score": SCORES, "label": NAMES[TRUE], **columns})
    table.to_csv("data/s.csv", index=False)


def test_photos_of_a_table_leave_no_trace_of_their_class():
    paths = [f"{NAMES[own]}/img {at}.{['jpg', 'png'][own]}" for at, own in enumerate(TRUE)]
    for path, own in zip(paths, TRUE, strict=True):
        Path("data", path).parent.mkdir(parents=True, exist_ok=True)
        Image.new("L", (40, 30), 255 * int(own)).save(Path("data", path), comment=f"secret {own}")
    write_table(path=paths, worker=NAMES[LABELS])
    ok(*AUDIT)
    items, source = page_items("recheck.html"), Path("recheck.html").read_text()
    assert {re.sub(r'base64,[^"]*', "", item) for item in items} == {
        '\n<img alt="The item" src="data:image/png;">\n'
    }
    assert not any(b"secret" in embedded(item).read() for item in items)
    assert not re.search(
        r"img \d|https?:|" + "|".join(f"{abs(own):.3f}".replace(".", r"\.") for own in SCORES), source
    )
    assert np.count_nonzero(np.diff(list(map(by_shade, items)))) > 50  # the table is sorted by class
    saved = answer_page("recheck.html", lambda item: NAMES[by_shade(item)])
    assert result("calibrate", "data/s.csv", "--audit", saved)["second_look"]["items"] == 0

    Path("data/cat").rename("cat")
    assert "with --root" in refusal(*AUDIT[:-1], "other.html")


def test_a_rows_telling_columns_are_left_out_and_its_text_stays_text():
    texts = [f"</template><script>alert({own})</script>{{{{ 7 * 7 }}}}" for own in RNG.permutation(200)]
    files = [f"{NAMES[own]}_{at}" for at, own in zip(RNG.permutation(200), TRUE, strict=True)]
    write_table(
        text=texts,
        age=RNG.integers(90, size=200),
        number=np.arange(200),
        file=files,
        worker=NAMES[LABELS[::-1]],
        agrees=(TRUE ^ (RNG.random(200) < 0.15)) == 1,
    )
    assert "shows the columns ['text', 'age']" in run(*AUDIT, "--instructions", "<b>Look</b>")[2]
    source = Path("recheck.html").read_text()
    assert (source.count("<script"), source.count("</template>"), "<b>Look" in source) == (2, 150, False)
    assert "{{ 7 * 7 }}" in page_items("recheck.html")[0]
    assert "--audit s-answers.csv" in run(*AUDIT[:-1], "s.html")[2]  # not the table's own name
    assert "not blind" in run(*AUDIT[:-1], "other.html", "--columns", "file")[2]


SHADES = torch.tensor(TRUE, dtype=torch.float32)[:, None, None, None].expand(-1, 3, 8, 8).clone()
SHADES[:, :, 0, 0] = 1 - SHADES[:, :, 0, 0]
ITEMS = {
    "a data set": TensorDataset(SHADES, torch.tensor(LABELS)),
    "normalised": (SHADES - 0.5) / 0.2,
    "channels last": (255 * SHADES).byte().permute(0, 2, 3, 1).numpy(),
    "a function": lambda at: Image.new("P", (500, 400), (255 * int(TRUE[at]),) * 3),
    "fields": [{"image": own, "label": label} for own, label in zip(SHADES, LABELS, strict=True)],
    "a frame": pd.DataFrame({"image": list(SHADES.numpy()), "label": LABELS}, index=np.arange(200)[::-1]),
}


@pytest.mark.parametrize("kind", ITEMS)
def test_from_a_plan_and_ones_own_items_to_a_threshold(kind):
    options = {"columns": ["image"], "classes": {0: "dark", 1: "light"}}
    npl.write_recheck_page(PLAN, ITEMS[kind], "first.html", **options)
    audit = npl.read_answers(answer_page("first.html", lambda item: ["dark", "light"][by_shade(item)]))
    assert dict(audit) == {at: TRUE[at] for at in PLAN.positions}
    second = npl.plan_second_look(audit, LABELS)
    npl.write_recheck_page(second, ITEMS[kind], "again.html", **options)
    both = npl.read_answers(answer_page("again.html", lambda _: "dark"), "first.csv")
    assert both.second_look == dict.fromkeys(second.positions, 0)
    found = npl.calibrate(SCORES, LABELS, audit=both)
    pd.DataFrame({"score": SCORES, "label": LABELS}).to_csv("s.csv")
    assert result("calibrate", "s.csv", "--audit", "first.csv", "--audit", "again.csv") == found.to_dict()
    assert found.second_look.done


def test_a_data_module_gives_its_held_out_items():
    data = npl.HeldOutDataModule(ITEMS["a data set"], held_out=0.5, find_copies=False)
    data.setup("fit")
    rows = data.split.held_out
    plan = npl.plan_audit(SCORES[rows], data.held_out_labels, 90, alpha=0.2, delta=0.2)
    npl.write_recheck_page(plan, data, "p.html")
    audit = npl.read_answers(answer_page("p.html", lambda item: str(by_shade(item))))
    assert dict(audit) == {at: TRUE[rows[at]] for at in plan.positions}
    with pytest.raises(npl.CalibrationError, match=r"100 held-out items.*there are 200"):
        npl.write_recheck_page(plan, ITEMS["a data set"], "p.html")


@pytest.mark.parametrize("kind", ["wav", "mp3", "array"])
def test_sounds_lose_their_tags(kind):
    tone = np.sin(np.arange(4000) / 3) / 2
    if kind != "array":
        with soundfile.SoundFile(f"clip.{kind}", "w", 8000, 1) as file:
            file.title = "secret"
            file.write(tone)
    item = torch.tensor(tone)[None] if kind == "array" else f"clip.{kind}"
    npl.write_recheck_page(PLAN, [item] * 200, "p.html", sample_rate=8000)
    clip = embedded(page_items("p.html")[0])
    assert b"secret" not in clip.getvalue()
    samples, rate = soundfile.read(clip)
    assert (rate, np.abs(samples).max()) == (8000, pytest.approx(0.5, abs=0.1))


def test_of_many_classes_it_offers_the_protected_ones():
    true = RNG.integers(12, size=2000)
    scores = RNG.normal(3 * (true > 1))
    plan = npl.plan_audit(scores, true, 400, alpha=0.1, delta=0.1, protected=[0, 1])
    npl.write_recheck_page(plan, [f"[{own}]" for own in true], "p.html")
    assert page_data("p.html")["choices"] == ["0", "1", "none of these", "can't tell"]
    saved = answer_page(
        "p.html", lambda item: next((own for own in "01" if f"[{own}]" in item), "none of these")
    )
    found = npl.calibrate(scores, true, audit=npl.read_answers(saved))
    assert found == npl.calibrate(scores, true, audit=plan.answer(true[plan.positions]))


def test_what_cannot_be_shown_or_is_past_the_limit_leaves_no_file(monkeypatch):
    for items, cause in [
        (ITEMS["fields"], r"\['image', 'label'\].*columns"),
        (TensorDataset(torch.zeros(200, 5)), "cannot judge"),
        (["absent.png"] * 200, "no file at absent.png"),
        (torch.zeros(200, 6, 8, 8), "no picture"),
    ]:
        with pytest.raises((ValueError, OSError), match=cause):
            npl.write_recheck_page(PLAN, items, "p.html")
    shown = []
    monkeypatch.setattr(page, "MAX_BYTES", 10**6)
    with pytest.raises(npl.CalibrationError, match=r"about 15 MB, past the limit of 1 MB"):
        npl.write_recheck_page(PLAN, lambda at: shown.append(at) or "x" * 10**5, "p.html")
    assert len(shown) < 5
    large = npl.plan_audit(np.arange(20_000) % 997, None, 10_001, alpha=0.1, delta=0.1)
    with pytest.raises(npl.CalibrationError, match="10,000 items"):
        npl.write_recheck_page(large, str, "p.html")
    assert not list(Path().glob("*.html"))
