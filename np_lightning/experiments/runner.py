"""Run repetitions in parallel, each with its own seed and its own file."""

import hashlib
import json
import signal
import sys
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from pkgutil import resolve_name

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from threadpoolctl import threadpool_limits

from np_lightning.experiments.rows import Row, Settings
from np_lightning.experiments.studies import PROTOCOLS, as_begun, identity
from np_lightning.files import read_json, write_text
from np_lightning.progress import progress

SETTINGS_FILE = "settings.json"


def _digest(described: Settings) -> str:
    return hashlib.sha256(json.dumps(described, sort_keys=True).encode()).hexdigest()[:16]


def _run_file(out: Path, repetition: int) -> Path:
    return out / "runs" / f"{repetition:05d}.json"


def _run_one(settings: Settings, digest: str, out: Path, repetition: int) -> None:
    run = resolve_name(f"np_lightning.experiments.{PROTOCOLS[settings['protocol']]}")
    file = _run_file(out, repetition)
    # A fixed thread count fixes the order of sums, so results do not depend on how the work is divided.
    torch = sys.modules.get("torch")
    if torch is not None:
        torch.set_num_threads(settings["threads"])
    with threadpool_limits(settings["threads"]):
        rng = np.random.default_rng([settings["seed"], repetition])
        rows = list(run({**settings, "artifact": file.with_suffix("")}, rng))
    table = {"columns": list(rows[0]), "rows": [[row[column] for column in rows[0]] for row in rows]}
    write_text(file, json.dumps({"settings": digest, "repetition": repetition, **table}))


@contextmanager
def _exiting_when_killed() -> Iterator[None]:
    """Turn SIGTERM into an exception, on which joblib ends its workers.

    Left alone, they outlive this process. Lightning also catches the signal: a worker that is training goes
    on to its next repetition, and a lone process exits as if it had succeeded.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)


def saved_settings(out: Path) -> Settings:
    return read_json(out / SETTINGS_FILE, "a study's settings")


def run_repetitions(settings: Settings, repetitions: Iterable[int], out: Path, jobs: int = -1) -> None:
    """Run those repetitions that `out` does not hold yet."""
    if not (out / SETTINGS_FILE).exists():
        write_text(out / SETTINGS_FILE, json.dumps(identity(settings), indent=2))
    saved = saved_settings(out)
    asked, settings = settings, as_begun(settings, saved)
    described = identity(settings)
    if saved != described:
        changed = sorted(key for key in {*saved, *described} if saved.get(key) != described.get(key))
        raise ValueError(
            f"{out} holds runs with other settings ({', '.join(changed)}). Choose another --out."
        )
    if differing := sorted(set(asked) ^ set(settings)):
        print(
            f"{out} was begun with an earlier form of this study ({', '.join(differing)}), and goes on in "
            "that form. For the present one, choose another --out.",
            file=sys.stderr,
        )
    wanted = list(repetitions)
    pending = [repetition for repetition in wanted if not _run_file(out, repetition).exists()]
    tasks = (delayed(_run_one)(settings, _digest(described), out, repetition) for repetition in pending)
    with _exiting_when_killed():
        finished = Parallel(jobs if len(pending) > 1 else 1, return_as="generator_unordered")(tasks)
        done = len(wanted) - len(pending)
        for _ in progress(finished, settings["study"], "repetitions", len(wanted), done):
            pass


def merge_runs(out: Path, repeats: int) -> tuple[pd.DataFrame, list[int]]:
    """The rows of repetitions 0 to `repeats` - 1, and the repetitions that are missing."""
    digest, missing = _digest(saved_settings(out)), []
    rows: list[Row] = []
    for repetition in range(repeats):
        file = _run_file(out, repetition)
        if not file.exists():
            missing.append(repetition)
            continue
        try:
            run = json.loads(file.read_text(encoding="utf-8"))
        except ValueError:
            raise ValueError(f"{file} is damaged. Delete it and run the study again.") from None
        if (run.get("settings"), run.get("repetition")) != (digest, repetition):
            raise ValueError(
                f"{file} was run with other settings than {out / SETTINGS_FILE}. Mixed runs cannot be merged."
            )
        rows += [
            {"repetition": repetition, **dict(zip(run["columns"], row, strict=True))} for row in run["rows"]
        ]
    if not rows:
        raise ValueError(f"All {repeats} repetitions are missing from {out}. Run the study first.")
    return pd.DataFrame(rows), missing
