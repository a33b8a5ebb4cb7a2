"""Tables from tools whose habits once shifted a column, swallowed rows or changed a score."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import feather

import np_lightning as npl
from tests.commands import TARGET, ok, refusal, result

RNG = np.random.default_rng(0)
LABELS = RNG.integers(2, size=200)
FRAME = pd.DataFrame({"score": RNG.normal(2 * LABELS), "label": LABELS})
WANTED = npl.calibrate(FRAME["score"], LABELS, alpha=0.1, delta=0.1)


def assert_read_right(path):
    found = result("calibrate", path, *TARGET, "--out", "c.json")
    assert (found["threshold"], found["n0"] + found["n1"]) == (WANTED.threshold, 200)


@pytest.mark.parametrize(("comments", "delimiter"), [("# ", " "), ("% ", " "), ("# ", "\t"), ("# ", ",")])
def test_numpys_header_mark_is_no_column(comments, delimiter):
    header = delimiter.join(["score", "label", "other"])
    np.savetxt("t.txt", np.c_[FRAME, RNG.random(200)], header=header, comments=comments, delimiter=delimiter)
    assert_read_right("t.txt")


def test_a_name_with_a_space_does_not_shift_the_columns_in_silence():
    np.savetxt(
        "t.txt",
        np.c_[RNG.random(200), FRAME, LABELS[::-1]],
        header="item number score label other",
        comments="",
    )
    assert "4 cells under 5 names" in refusal("calibrate", "t.txt", *TARGET)


@pytest.mark.parametrize("notes", [{10: '"big', 60: 'a 5"'}, {10: '"big', 11: 'a 5"'}, {150: '"big'}])
@pytest.mark.parametrize("is_last", [False, True])
def test_a_stray_quote_swallows_no_rows(notes, is_last):
    rows = [
        ["note", "score", "label"],
        *([notes.get(at, "x"), repr(s), str(y)] for at, s, y in FRAME.itertuples()),
    ]
    for name, delimiter in (("t.tsv", "\t"), ("t.csv", ",")):
        Path(name).write_text("".join(delimiter.join(row[::-1] if is_last else row) + "\n" for row in rows))
    assert_read_right("t.tsv")
    assert f"unclosed quote in row {min(notes) + 2}" in refusal("calibrate", "t.csv", *TARGET)


@pytest.mark.parametrize("delimiter", [",", "\t"])
def test_text_that_really_has_several_lines_stays_one_cell(delimiter):
    text = delimiter.join(["Dear", "all", "hello\nsee", "page", '5\n"Bye"'])
    FRAME.assign(text=text).to_csv("t.txt", sep=delimiter, index=False)
    assert_read_right("t.txt")


def test_a_long_header_is_read_whole_or_is_too_wide():
    names = [f"a rather long name {at}" for at in range(15_000)]
    wide = pd.concat([pd.DataFrame(np.zeros((200, 15_000), np.int8), columns=names), FRAME], axis=1)
    wide.to_csv("t.csv", index=False)
    assert_read_right("t.csv")
    Path("t.csv").write_text("score,label" + ",c" * 100_000 + "\n1,0" + ",0" * 100_000)
    assert "past the limit of 100,000" in refusal("calibrate", "t.csv", *TARGET)


@pytest.mark.skipif(int(pa.__version__.split(".")[0]) < 18, reason="needs string views")
def test_feather_with_text_as_polars_writes_it():
    ids = pa.array([f"item {at}" for at in RNG.permutation(200)], pa.string_view())
    labels = pa.DictionaryArray.from_arrays(
        pa.array(LABELS, pa.uint32()), pa.array(["0", "1"], pa.string_view())
    )
    tags = pa.array([["a", "b"]] * 200, pa.large_list(pa.string_view()))
    feather.write_feather(
        pa.table({"id": ids, "tags": tags, "score": FRAME["score"], "label": labels}), "t.feather"
    )
    assert_read_right("t.feather")
    assert ok("audit", "t.feather", "--budget", 20).count("item ") == 20
    ok("predict", "c.json", "t.feather", "--out", "o.parquet")
    assert pd.read_parquet("o.parquet")["id"].tolist() == ids.to_pylist()


def test_stata_with_one_name_for_two_codes():
    names = {"answer": {8: "unknown", 9: "unknown"}}
    FRAME.assign(answer=LABELS + 8).to_stata("t.dta", write_index=False, value_labels=names)
    assert_read_right("t.dta")
    assert ok("predict", "c.json", "t.dta").count("unknown (9)") == LABELS.sum()


def test_parts_of_which_the_first_has_an_empty_column_and_doubles_in_xlsx():
    Path("parts").mkdir()
    for number, (part, note) in enumerate(((FRAME[:100], None), (FRAME[100:], "x"))):
        part.assign(note=note).to_parquet(f"parts/part-{number}.parquet", index=False)
    assert_read_right("parts")
    for name, read in (("o.parquet", pd.read_parquet), ("o.xlsx", pd.read_excel)):
        ok("predict", "c.json", "parts", "--out", name)
        assert (read(name)["score"].tolist(), read(name)["note"].count()) == (FRAME["score"].tolist(), 100)
