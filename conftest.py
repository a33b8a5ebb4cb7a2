import gc
import inspect
import os
import tarfile
import traceback
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=150)
settings.load_profile("seeded")

# The models are tiny and tests run side by side, so more threads would only fight.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "agg")

# No test may reach another machine.
os.environ.update(
    AWS_EC2_METADATA_DISABLED="true",
    DO_NOT_TRACK="true",
    HF_HUB_DISABLE_TELEMETRY="1",
    HF_HUB_OFFLINE="1",
    MLFLOW_DISABLE_TELEMETRY="true",
    WANDB_ERROR_REPORTING="false",
    WANDB_MODE="offline",
)


def pytest_itemcollected(item):
    quick = item.get_closest_marker("slow_but")
    if quick and not any(text in item.callspec.id for text in quick.args):
        item.add_marker("slow")


def pytest_collection_finish():
    # Lightning inspects the stack on each load, and would search every module for frames without a file.
    inspect.modulesbyfile.update(
        {frame.filename: "__main__" for frame in traceback.extract_stack() if frame.filename.startswith("<")}
    )
    gc.freeze()  # else each full collection walks everything that torch has imported


@pytest.fixture(autouse=True)
def _own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / ".cache"))
    before = dict(os.environ)
    yield
    for name in set(os.environ) - set(before):  # seed_everything and DDP leave variables behind
        del os.environ[name]


@pytest.fixture(scope="session")
def real_data():
    if "NP_LIGHTNING_DATA" not in os.environ:
        pytest.skip("NP_LIGHTNING_DATA is not set")
    return Path(os.environ["NP_LIGHTNING_DATA"])


@pytest.fixture(scope="session")
def cifar_test_images(real_data, tmp_path_factory):
    folder = tmp_path_factory.mktemp("cifar")
    with tarfile.open(real_data / "cifar10-jpeg.tar.xz", "r|xz") as archive:
        archive.extractall(folder, (m for m in archive if m.name.startswith("cifar10/test/")), filter="data")
    return folder / "cifar10" / "test"
