"""Tables as other tools write them, through `calibrate`, `predict` and `audit`."""

import gzip
import re
import subprocess
import sys
from datetime import date
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import np_lightning as npl
from tests.commands import TARGET, ok, refusal, result, run
from tests.tables.calibrated_table import (
    EXACT,
    FRAME,
    LABELS,
    RNG,
    SCORES,
    _calibration,  # noqa: F401
)

WANTED = npl.calibrate(SCORES, LABELS, alpha=0.1, delta=0.1, rule="exact", protected=1)
DECISIONS = WANTED.predict(SCORES).tolist()
IDS = [123456789012345678 + n for n in range(300)]


def in_parts(folder, write):
    Path(folder).mkdir()
    Path(folder, "_SUCCESS").touch()
    Path(folder, ".part-00000.crc").write_bytes(b"crc")
    for number in range(3):
        write(FRAME[100 * number : 100 * number + 100], f"{folder}/part-0000{number}-c000", index=False)


def as_r_writes(file, separator):
    rows = [
        f'"{n + 1}"{separator}{s}{separator}{y}' for n, (s, y) in enumerate(zip(SCORES, LABELS, strict=True))
    ]
    Path(file).write_text("\n".join([f'"score"{separator}"label"', *rows, ""]))


WRITERS = {
    "t.csv.gz": lambda file: FRAME.to_csv(file, index=False),
    "t.csv.xz": lambda file: FRAME.to_csv(file, index=False),
    "t.jsonl": lambda file: FRAME.to_json(file, orient="records", lines=True),
    "t.jsonl.gz": lambda file: FRAME.to_json(file, orient="records", lines=True),
    "t.feather": FRAME.to_feather,
    "t.dta": FRAME.to_stata,
    "csv_parts": lambda folder: in_parts(folder, pd.DataFrame.to_csv),
    "parquet_parts": lambda folder: in_parts(folder, pd.DataFrame.to_parquet),
    "partitioned": lambda folder: FRAME.to_parquet(folder, partition_cols=["label"]),
    "r.txt": lambda file: as_r_writes(file, " "),
    "r.tsv": lambda file: as_r_writes(file, "\t"),
}


@pytest.mark.parametrize("file", WRITERS)
def test_every_format_gives_the_same_threshold_and_decisions(file):
    WRITERS[file](file)
    assert result("calibrate", file, *EXACT)["threshold"] == WANTED.threshold
    rows = result("predict", "c.json", file)
    assert sorted((row["score"], row["decision"]) for row in rows) == sorted(
        zip(SCORES, DECISIONS, strict=True)
    )


def test_standard_input_even_compressed():
    command = [sys.executable, "-m", "np_lightning", "calibrate", "-", *EXACT, "--json"]
    done = subprocess.run(
        command, input=gzip.compress(Path("s.csv").read_bytes()), capture_output=True, check=True
    )
    assert f'"threshold": {WANTED.threshold},'.encode() in done.stdout


@pytest.mark.parametrize(
    ("start", "name"),
    [
        (b"$FL2@(#) SPSS", "SPSS"),
        (b"\x89HDF\r\n\x1a\n", "HDF5"),
        (b"SQLite format 3\0", "SQLite"),
        (b"%PDF-1.7", "PDF"),
    ],
)
def test_other_formats_are_named(start, name):
    Path("t.csv").write_bytes(start + bytes(600))
    assert name in refusal("calibrate", "t.csv", *EXACT)


def test_typed_columns_pass_through_unchanged():
    table = pa.table(
        {
            "id": [None, *IDS[1:]],
            "code": [f"{n:05d}" for n in range(300)],
            "day": [date(2024, 3, 1)] * 300,
            "when": pd.date_range("2024-01-01", periods=300, freq="h", tz="Asia/Tokyo"),
            "tags": [["a", "b"]] * 300,
            "score": SCORES,
            "label": LABELS,
        }
    )
    pq.write_table(table, "t.parquet")
    for out in ("o.parquet", "o.csv", "o.xlsx"):
        ok("predict", "c.json", "t.parquet", "--out", out)
    assert pq.read_table("o.parquet").equals(
        pq.read_table("t.parquet").append_column("decision", [DECISIONS])
    )
    for frame in (pd.read_csv("o.csv", dtype=str), pd.read_excel("o.xlsx", dtype=str)):
        assert frame["id"].tolist()[1:] == list(map(str, IDS[1:]))
        assert (frame["code"][1], frame["day"][1][:10], frame["tags"][1]) == (
            "00001",
            "2024-03-01",
            '["a", "b"]',
        )
        assert frame["when"][1] == "2024-01-01 01:00:00+09:00"
    ok("audit", "t.parquet", "--budget", 50, "--protected", 1, "--out", "a.csv")
    sheet = pd.read_csv("a.csv", dtype={"id": str}).dropna(subset="id")
    assert sheet["id"].tolist() == [str(IDS[at]) for at in sheet["position"]]


def test_a_text_file_keeps_its_conventions():
    frame = FRAME.assign(id=[f"{n:05d}" for n in range(300)], amount=13.74)
    frame.to_csv("t.csv", sep=";", decimal=",", index=False)
    ok("predict", "c.json", "t.csv", "--out", "o.csv")
    wanted = zip(Path("t.csv").read_text().splitlines(), ["decision", *DECISIONS], strict=True)
    assert Path("o.csv").read_text().splitlines() == [f"{line};{decision}" for line, decision in wanted]


def test_a_sheet_is_read_as_it_shows():
    book = openpyxl.Workbook()
    book.active.append(["id", "day", "score"])
    book.active.append([1, date(2024, 3, 1), 0.5])
    book.active["A2"].number_format = "00000"
    book.save("t.xlsx")
    assert ok("predict", "c.json", "t.xlsx").splitlines()[1].startswith("00001,2024-03-01,0.5,")


@pytest.mark.parametrize(("form", "read"), [('"P"0000', "P0007"), ('"$"0', 7), ('"Grade "0', 7)])
def test_only_an_identifier_keeps_the_prefix_of_its_format(form, read):
    book = openpyxl.Workbook()
    for row in (["value", "score"], [7, 0.5]):
        book.active.append(row)
    book.active["A2"].number_format = form
    book.save("t.xlsx")
    assert result("predict", "c.json", "t.xlsx")[0]["value"] == read


def test_empty_quotes_after_a_space_are_an_empty_cell():
    Path("t.csv").write_text('score, note\n0.5, ""\n0.7, ""\n')
    assert not any(row["note"] for row in result("predict", "c.json", "t.csv"))


def test_a_long_file_is_streamed_whole_and_a_late_fault_leaves_no_output():
    lines = [f'{n},"a ""b""\nc",{SCORES[n % 300]}' for n in range(300_000)]
    Path("t.csv").write_text("\n".join(["id,note,score", *lines, ""]))
    ok("predict", "c.json", "t.csv", "--out", "o.csv")
    out = pd.read_csv("o.csv")
    assert (out["decision"].tolist(), set(out["note"])) == (DECISIONS * 1000, {'a "b"\nc'})
    Path("t.csv").write_text("\n".join(["id,note,score", *lines, "1,x,oops"]))
    assert "row 300002" in refusal("predict", "c.json", "t.csv", "--out", "p.csv")
    assert not Path("p.csv").exists()


def test_per_cent_and_totals_are_noticed():
    FRAME.assign(score=100 * SCORES).to_csv("t.csv", index=False)
    assert "another scale" in run("predict", "c.json", "t.csv")[2]
    Path("t.csv").write_text("id,score\na,0.3\nb,0.4\nTotal,0.7\n")
    assert "Row 4 looks like a row of totals" in run("predict", "c.json", "t.csv")[2]


@pytest.mark.parametrize("code", [".", "#NULL!", "-99", "NA", ""])
def test_missing_value_codes_are_named_with_their_rows(code):
    FRAME.assign(label=[code if n in (3, 9) else y for n, y in enumerate(LABELS)]).to_csv(
        "t.csv", index=False
    )
    message = refusal("calibrate", "t.csv", *EXACT)
    assert re.search(r"row 5.*--ignore.*others are 11", message)
    assert "wrong way" not in message
    assert result("calibrate", "t.csv", *EXACT, f"--ignore={code}")["n_ignored"] == 2


def test_plus_and_minus_are_labels():
    FRAME.assign(label=np.array(["-", "+"])[LABELS]).to_csv("t.csv", index=False)
    found = result("calibrate", "t.csv", *TARGET, "--rule", "exact", "--protected", "+", "--higher", "+")
    assert found["threshold"] == WANTED.threshold


def far_corner(file):
    book = openpyxl.Workbook()
    for row in [["score", "label"], *FRAME.to_numpy().tolist()]:
        book.active.append(row)
    book.active["XFD1048576"] = 1
    book.save(file)


def repeated_text(file):
    note = pa.DictionaryArray.from_arrays(np.zeros(40_000, dtype=np.int32), ["x" * 100_000])
    table = pa.table({"score": RNG.random(40_000), "label": np.arange(40_000) % 2, "note": note})
    pq.write_table(table, file, store_schema=False, compression="zstd")


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory is Linux's")
@pytest.mark.parametrize(("file", "write"), [("t.xlsx", far_corner), ("t.parquet", repeated_text)])
def test_a_small_file_that_unpacks_to_gigabytes_is_refused_within_one(file, write):
    write(file)
    capped = (
        "import resource, sys; resource.setrlimit(resource.RLIMIT_DATA, (2**30, 2**30)); "
        "from np_lightning.cli.main import main; sys.exit(main())"
    )
    command = [sys.executable, "-c", capped, "predict", "c.json", file, "--out", "o.csv"]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert (done.returncode, done.stderr.count("\n")) == (1, 1)
    assert "limit" in done.stderr
