"""The promise that most tests ask for, by each rule."""

TARGET = {"alpha": 0.1, "delta": 0.1}
EXACT = {**TARGET, "rule": "exact"}
WEIGHTED = {**TARGET, "rule": "weighted"}
