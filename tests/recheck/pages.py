"""A page's items and its saved file, without a browser. tests/browser checks that the real one agrees."""

import csv
import html
import json
import re
from pathlib import Path


def page_items(path):
    return [
        html.unescape(own)
        for own in re.findall(r"<template>(.*?)</template>", Path(path).read_text("utf-8"), re.S)
    ]


def page_data(path):
    return json.loads(
        re.search(r'type="application/json">(.*?)</script>', Path(path).read_text("utf-8"), re.S)[1]
    )


def answer_page(path, answer):
    """`answer` takes an item's markup, and gives a choice; or with heads, one for each."""
    data = page_data(path)
    columns, answers = dict(data["columns"]), [answer(item) for item in page_items(path)]
    for at, question in enumerate(data["questions"]):
        columns[question["column"]] = [own if question["head"] is None else own[at] for own in answers]
        assert set(columns[question["column"]]) <= {"", *data["choices"]}
    with open(data["file"], "w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([columns, *zip(*columns.values(), strict=True)])
    return data["file"]
