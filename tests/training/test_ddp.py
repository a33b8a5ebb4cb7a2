import json
import os
import socket
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from lightning.fabric.utilities.distributed import DistributedSamplerWrapper
from lightning.pytorch import strategies
from torch.utils.data import SubsetRandomSampler

import np_lightning as npl
from np_lightning.runtime.compat import given_loaders, sampler_before_ddp
from tests.draws import has_warning
from tests.training.toys import PROBE_ITEMS, X, Y, assert_same, callback, expected, fit, loader, read


def launch(*arguments, torchrun=False, job="ddp_job.py"):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    loopback = {
        "MASTER_ADDR": "127.0.0.1",
        "MASTER_PORT": port,
        "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
    }
    launcher = [
        "-m",
        "torch.distributed.run",
        "--master-addr=127.0.0.1",
        f"--master-port={port}",
        f"--nproc-per-node={arguments[1]}",
    ]
    return subprocess.run(
        [
            sys.executable,
            *(launcher if torchrun else []),
            str(Path(__file__).with_name(job)),
            *arguments,
        ],
        env={**os.environ, **loopback, "PYTHONPATH": str(Path(__file__).parents[2])},
        capture_output=True,
        text=True,
        timeout=400,
        check=False,
    )


@pytest.mark.parametrize(
    ("strategy", "devices", "torchrun", "mode"),
    [
        ("ddp", 2, False, "plain"),
        ("ddp", 3, False, "plain"),
        ("ddp_spawn", 2, False, "plain"),
        ("ddp", 2, True, "streams"),
    ],
)
@pytest.mark.slow_but("ddp-2-False")
def test_equals_one_process(strategy, devices, torchrun, mode):
    job = launch(strategy, str(devices), mode, torchrun=torchrun)
    assert job.returncode == 0, job.stderr
    reports = [json.loads(Path(f"rank{rank}.json").read_text()) for rank in range(devices)]
    assert all(report["results"] == reports[0]["results"] for report in reports)
    final, *streams = map(npl.Calibration.from_dict, reports[0]["results"])
    assert_same(final, expected(read("later.ckpt")["state_dict"]))
    for path in ("best.ckpt", "later.ckpt"):
        assert_same(
            npl.Calibration.from_dict(read(path)["np_calibration"]), expected(read(path)["state_dict"])
        )
    assert 128_000 < reports[0]["sent"] < 140_000
    assert job.stdout.count("Threshold:") == 1 + len(streams)
    if streams:
        assert_same(streams[0], final)
        assert has_warning(streams[1], "streams-differ")
    else:
        scored = [report["scored"] for report in reports]
        assert sum(scored) == 2 * (len(X) + PROBE_ITEMS)
        assert min(scored) == 2 * (len(X) // devices)
    if strategy == "ddp_spawn":
        assert json.loads(Path("parent.json").read_text()) == final.to_dict()
    alone = npl.TypeIError(0.5, m0=0.9, m1=0.1)(X[:, 0], Y).item()
    assert [report["metric"] for report in reports] == [alone] * devices


@pytest.mark.slow
def test_an_error_on_one_rank_ends_all():
    job = launch("ddp", "2", "fail")
    assert job.returncode != 0
    assert "rank 1 lost its disk" in job.stderr
    assert "trained weights are safe" in job.stderr
    assert [read(path)["global_step"] for path in Path().glob("trained-*.ckpt")] == [9]
    assert Path("weights0.json").read_text() == Path("weights1.json").read_text()


@pytest.mark.slow
def test_an_error_on_one_rank_has_its_code_on_the_other():
    job = launch("ddp", "2", "refuse")
    assert job.returncode == 0, job.stderr
    errors = [json.loads(Path(f"error{rank}.json").read_text()) for rank in range(2)]
    assert [error["code"] for error in errors] == ["bad-labels", "bad-labels"]
    assert "Process 1 failed" in errors[0]["message"]


@pytest.mark.slow
def test_refuses_a_split_that_differs_between_ranks():
    job = launch("ddp", "2", "unseeded")
    assert job.returncode != 0
    assert "hold out different items" in job.stderr
    assert not list(Path().glob("*.ckpt"))


def test_refuses_deepspeed():
    # It cannot be constructed without DeepSpeed, and only the type matters.
    run = SimpleNamespace(strategy=object.__new__(strategies.DeepSpeedStrategy))
    with pytest.raises(ValueError, match=r"DeepSpeedStrategy.*consolidate.*calibrate_checkpoint.*not tried"):
        callback().setup(run, None, "fit")


def test_private_lightning_names_still_mean_what_they_did():
    validation, sampler = loader(), SubsetRandomSampler([3, 4])
    assert given_loaders(fit(val=validation, limit_val_batches=0, max_epochs=1), "validate") is validation
    assert given_loaders(fit(max_epochs=1), "validate") is None
    assert sampler_before_ddp(DistributedSamplerWrapper(sampler, num_replicas=2, rank=0)) is sampler


@pytest.mark.skipif(torch.cuda.device_count() < 2, reason="needs two GPUs")
def test_on_two_gpus():
    calibrating = callback()
    run = fit(calibrating, accelerator="cuda", devices=2, strategy="ddp_spawn")
    assert_same(calibrating.calibration, expected(run.lightning_module.state_dict()))
