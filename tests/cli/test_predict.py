"""`np-lightning predict` passes a table's other columns through."""

from pathlib import Path

import numpy as np
import pandas as pd

from tests.cli.two_heads import (
    ONE,
    _table,  # noqa: F401
)
from tests.commands import TARGET, ok


def test_long_ids_pass_through_json_lines_and_parquet():
    ok("calibrate", "t.csv", *ONE, *TARGET, "--protected", 1, "--out", "c.json")
    ids, column = [12345678901234567891, 1234567890123456789], ("--score-column", "score")
    Path("i.jsonl").write_text("".join(f'{{"id": {own}, "score": 0.5, "size": 1e30}}\n' for own in ids))
    assert [
        int(line.split(",")[0]) for line in ok("predict", "c.json", "i.jsonl", *column).splitlines()[1:]
    ] == ids
    frame = pd.DataFrame({"id": pd.array([ids[1], None], "Int64"), "score": 0.5}, index=["x", "y"])
    frame.to_parquet("i.parquet")
    ok("predict", "c.json", "i.parquet", *column, "--out", "o.parquet")
    pd.testing.assert_frame_equal(pd.read_parquet("o.parquet").drop(columns="decision"), frame)


def test_periods_gaps_and_dates_pass_through_as_they_read():
    ok("calibrate", "t.csv", *ONE, *TARGET, "--protected", 1, "--out", "c.json")
    frame = pd.DataFrame({"score": 0.5, "id": [123456789, None], "day": pd.Timestamp("2020-03-01")})
    frame.to_stata("i.dta", convert_dates={"day": "td"}, write_index=False)
    frame[["score"]].assign(month=pd.Period("2020-01"), odds=-np.inf).to_parquet("i.parquet")
    for file, row in (("i.dta", "0.5,123456789,2020-03-01,"), ("i.parquet", "0.5,2020-01,-inf,")):
        assert ok("predict", "c.json", file, "--score-column", "score").splitlines()[1].startswith(row)
