"""The training job's script, with stand-ins for Slurm's commands."""

import os
import subprocess
from pathlib import Path

import pytest

from tests.pictures import ROOT


@pytest.mark.skipif(os.name != "posix", reason="needs bash and signals")
@pytest.mark.parametrize(
    ("training", "requeued", "status"),
    [
        ("touch m.training.ckpt; kill -USR1 $PPID; sleep 0.3; exit 1", True, 1),
        ("kill -USR1 $PPID; sleep 0.3; exit 1", False, 1),
        ("touch m.training.ckpt", False, 0),
        ("exit 3", False, 3),
    ],
)
def test_requeues_at_the_time_limit_if_an_epoch_has_ended(training, requeued, status, tmp_path):
    for name, body in (
        ("srun", f'echo "$@" > command; sleep 0.1; {training}'),
        ("scontrol", 'echo "$@" > asked'),
    ):
        Path(name).write_text(f"#!/bin/sh\n{body}\n")
        Path(name).chmod(0o755)
    slurm = {"SLURM_JOB_ID": "7", "SLURM_JOB_NUM_NODES": "1", "SLURM_NTASKS_PER_NODE": "2", "OUT": "m.ckpt"}
    environment = {**slurm, "PATH": f"{tmp_path}:{os.environ['PATH']}"}
    job = subprocess.run(["bash", ROOT / "scripts/slurm/train.sbatch"], env=environment, check=False)
    assert (job.returncode, Path("asked").exists()) == (status, requeued)
    assert "--resume --out m.ckpt" in Path("command").read_text()
    assert not requeued or Path("asked").read_text() == "requeue 7\n"
