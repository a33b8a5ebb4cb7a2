import csv
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

from np_lightning.tables import limits
from np_lightning.tables.reader import read_table
from np_lightning.tables.writer import write_table

SCORES, LABELS = [0.1, -1.25, 0.30000000000000004, 2e-7], [0, 1, 1, 0]
CLEAN = "score,label\n0.1,0\n-1.25,1\n0.30000000000000004,1\n2e-07,0\n"


def read(content, name="t.csv", **options):
    if content is not None:
        Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    table = read_table(name, ["score", "label"], **options)
    return table.numbers("score").tolist(), table.labels("label").tolist()


@pytest.mark.parametrize("as_text", [False, True])
@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace(",", "\t").encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        ("Résumé\n" + CLEAN).encode("cp1252"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", ";").replace(".", ","),
        "sep=;\n" + CLEAN.replace(",", ";"),
        'Scores, final\n"two\nlines",\n\n' + CLEAN,
        CLEAN.replace("\n", "\n\n,\n  \n"),
        CLEAN.replace(",", " , ").replace("\n", "\u00a0\n"),
        CLEAN.replace("\n", ",,\n"),
        CLEAN.replace("score,label", "SCORES,Label"),
        CLEAN.replace(",0\n", ",FALSE\n").replace(",1\n", ",True\n"),
        CLEAN.replace(",0\n", ",0.0\n").replace(",1\n", ",1.000e+00\n"),
        CLEAN.replace("0.1,", "10%,").replace("-1", "\u22121"),
        pd.DataFrame({"score": SCORES, "label": LABELS}).to_csv(),
    ],
)
def test_text_as_people_save_it(content, as_text):
    assert read(content, as_text=as_text) == (SCORES, LABELS)


def test_binary_formats():
    frame = pd.DataFrame({"Score": SCORES, "label": LABELS})
    frame.to_excel("t.xlsx", startrow=2, startcol=1)
    frame.astype({"label": "category"}).to_parquet("t.parquet")
    np.savez("t.npz", scores=SCORES, labels=np.array(LABELS, bool), other=np.eye(2))
    for name in ("t.xlsx", "t.parquet", "t.npz"):
        scores, labels = read(None, name)
        assert (scores, labels) == (pytest.approx(SCORES, rel=1e-15), LABELS)
        with pytest.raises(ValueError, match="damaged"):
            read(Path(name).read_bytes()[:200], name)


def test_several_sheets_need_a_choice():
    with pd.ExcelWriter("t.xlsx") as book:
        for sheet in (0, 1):
            pd.DataFrame({"score": [sheet], "label": [0]}).to_excel(book, sheet_name=f"s{sheet}")
    with pytest.raises(ValueError, match="--sheet"):
        read(None, "t.xlsx")
    assert read(None, "t.xlsx", sheet="s1") == ([1], [0])


def test_names_are_one_label_however_typed():
    assert read("score,label\n1,Vehicle \n2,vehicle\n3,None\n")[1] == ["Vehicle", "Vehicle", "None"]
    assert read("score,label\n1,кот\n".encode("cp1251"), encoding="cp1251")[1] == ["кот"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("score,label\n", "no rows"),
        ("prob,label\n1,0\n", "no column called 'score'.*prob"),
        ("score,Score,label\n1,2,0\n", "2 columns"),
        ("title\n\nscore,label\n1,0\n\n,1\n", "row 6, column 'score': an empty cell"),
        ("score,label\n1,0\n2,NA\n", "row 3, column 'label': 'NA'"),
        ("id,score,label\na,1,0\nb,,\n", "row 3"),
        ("score,label\n1,0\ninf,1\n", "row 3.*not a"),
        ("score,label\n1,0\nTotal,1\n", "row 3.*'Total'"),
        ("score,label\n1,0\n2,0.5\n", "row 3.*not a class"),
        ("score,label\n1,0\n1,1\n2,unsure\n", "row 4.*'unsure'"),
        ('score,label\n"1,234",0\n', "row 2.*--decimal"),
        ("score;label\n0,5;0\n0,25;0\n1.5;1\n", "row 4.*mixes"),
        ("score,label\n0,5,1\n", "row 2.*more cells"),
        ("score,label\n" + "1,0\n" * 200 + "0,5,1,2,3\n", "line 202"),
        ('score,label\n1,"0\n2,1\n', "unclosed quote"),
        (b"\xd0\xcf\x11\xe0....", "Excel"),
    ],
)
def test_faults_name_their_place(content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_limits(monkeypatch):
    with open("huge.csv", "wb") as sparse:
        sparse.truncate(limits.MAX_BYTES + 1)
    with pytest.raises(ValueError, match="limit"):
        read(None, "huge.csv")
    monkeypatch.setattr(limits, "MAX_BYTES", 10_000)
    with zipfile.ZipFile("packed.npz", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("score.npy", bytes(20_000))
    with pytest.raises(ValueError, match="limit"):
        read(None, "packed.npz")


def test_a_missing_extra_names_the_install_command(monkeypatch):
    pd.DataFrame({"score": SCORES, "label": LABELS}).to_excel("t.xlsx")
    monkeypatch.setattr("np_lightning.files.find_spec", lambda _: None)
    with pytest.raises(ModuleNotFoundError, match=r"pip install .*\[xlsx\]"):
        read(None, "t.xlsx")


def test_written_text_stays_text_and_reads_back():
    names = ["=1+1", "+x", "-x", "@x", "a;=b", "-1.5", "007"]
    for file in ("t.csv", "t.xlsx"):
        write_table(file, ["name", "score"], [[name, -1.5] for name in names])
        assert read_table(file, ["name"], as_text=True).text("name") == names
    with open("t.csv", newline="") as stream:
        assert [row[0] for row in csv.reader(stream)][1:] == [
            "'=1+1",
            "'+x",
            "'-x",
            "'@x",
            "a;=b",
            "-1.5",
            "007",
        ]
    assert {cell.data_type for cell in openpyxl.load_workbook("t.xlsx").active["A"]} == {"s"}
