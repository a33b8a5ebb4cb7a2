"""Checkpoints on object stores, behind links, and in experiment trackers."""

import os
import threading
from pathlib import Path

import fsspec
import pytest
from lightning.pytorch.callbacks import Callback, ModelCheckpoint
from lightning.pytorch.loggers import MLFlowLogger, WandbLogger

import np_lightning as npl
from tests.expect import others_may_warn, warns
from tests.training.toys import SETTINGS, Net, assert_right, callback, fit, loader, read, val_loader

# These libraries leave sockets to the garbage collector, and use what their own dependencies deprecate.
pytestmark = pytest.mark.filterwarnings(
    "ignore::ResourceWarning",
    "ignore::pytest.PytestUnraisableExceptionWarning",
    "ignore::DeprecationWarning",
    "ignore::FutureWarning",
)


@pytest.fixture
def s3(monkeypatch, tmp_path):
    """moto on loopback, with a bucket called runs. It answers 403 to the methods in the yielded set."""
    server = pytest.importorskip("moto.server")
    s3fs, serving = pytest.importorskip("s3fs"), pytest.importorskip("werkzeug.serving")
    store, refused = server.create_backend_app("s3"), set()

    def guarded(environ, start_response):
        if environ["REQUEST_METHOD"] not in refused:
            return store(environ, start_response)
        start_response("403 Forbidden", [("Content-Type", "application/xml")])
        body = b"<Error><Code>AccessDenied</Code><Message>Access Denied</Message></Error>"
        return [b"" if environ["REQUEST_METHOD"] == "HEAD" else body]

    listener = serving.make_server("127.0.0.1", 0, guarded, threaded=True)
    threading.Thread(target=listener.serve_forever, args=(0.01,), daemon=True).start()
    options = {"endpoint_url": f"http://127.0.0.1:{listener.port}", "key": "test", "secret": "test"}
    monkeypatch.setitem(fsspec.config.conf, "s3", options)
    fsspec.filesystem("s3").makedirs("runs", exist_ok=True)
    yield refused
    s3fs.S3FileSystem.clear_instance_cache()
    listener.shutdown()


def test_brackets_in_a_remote_path(s3):
    saver = ModelCheckpoint("s3://runs/lr=[0.1]", "best[a]", monitor="val_loss")
    fit(callback(), saver, val=val_loader(), max_epochs=1)
    assert npl.NPClassifier.from_checkpoint(saver.best_model_path, Net).calibration.n0 > 0
    assert fsspec.filesystem("s3").ls("runs/lr=[0.1]", refresh=True) == ["runs/lr=[0.1]/best[a].ckpt"]


@pytest.mark.parametrize(
    "methods", [{"HEAD", "GET", "PUT"}, {"GET"}, {"PUT"}], ids=["all", "reading", "writing"]
)
def test_a_store_that_refuses_is_not_taken_for_a_replaced_file(s3, methods, tmp_path):
    class Expire(Callback):
        def on_train_end(self, *_):
            s3.update(methods)

    saver = ModelCheckpoint(f"s3://runs/{tmp_path.name}", monitor="val_loss")
    with pytest.raises(ValueError, match=r"(?s)s3://runs.*PermissionError.*safe in"):
        fit(callback(), Expire(), saver, val=val_loader())
    s3.clear()
    npl.calibrate_checkpoint(saver.best_model_path, Net, loader(), **SETTINGS)
    assert_right(saver.best_model_path)


def test_a_best_file_that_is_gone_is_named():
    class Tidy(Callback):
        def on_train_end(self, trainer, _):
            os.remove(trainer.checkpoint_callback.best_model_path)

    with warns("checkpoint-gone"):
        fit(callback(), Tidy())


@pytest.mark.skipif(not hasattr(os, "geteuid") or os.geteuid() != 0, reason="needs to give a file away")
def test_a_rewrite_keeps_the_owner():
    path = Path(fit().checkpoint_callback.best_model_path)
    os.chown(path, 1234, 5678)
    npl.calibrate_checkpoint(path, Net, loader(), **SETTINGS)
    assert (path.stat().st_uid, path.stat().st_gid) == (1234, 5678)


@pytest.mark.parametrize("link", [os.symlink, os.link])
def test_a_read_only_cache_behind_a_link_is_left_alone(link):
    cached = Path(fit().checkpoint_callback.best_model_path)
    cached.chmod(0o444)
    before = cached.read_bytes()
    link(cached, "model.ckpt")
    os.symlink("model.ckpt", "last.ckpt")
    npl.calibrate_checkpoint("last.ckpt" if link is os.symlink else "model.ckpt", Net, loader(), **SETTINGS)
    assert cached.read_bytes() == before
    assert assert_right("model.ckpt") == assert_right("last.ckpt")


UPLOADS = [
    ("all", {"monitor": "val_loss", "save_last": True}),
    (True, {"monitor": "val_loss", "save_top_k": -1}),
    (True, {"monitor": "val_loss", "save_top_k": 3}),
    ("all", {}),
]


@pytest.mark.parametrize(("log_model", "saving"), UPLOADS)
def test_mlflow_ends_with_calibrated_files(log_model, saving, tmp_path, monkeypatch):
    pytest.importorskip("mlflow")
    monkeypatch.setenv("MLFLOW_ALLOW_FILE_STORE", "true")
    logger = MLFlowLogger(tracking_uri=(tmp_path / "mlruns").as_uri(), log_model=log_model)
    saver = ModelCheckpoint("kept", **saving)
    fit(callback(), saver, val=val_loader(), logger=logger)
    for kept in filter(None, (saver.best_model_path, saver.last_model_path)):
        [uploaded] = Path("mlruns").rglob(Path(kept).name)
        assert assert_right(uploaded) == assert_right(kept)
        assert ("best" in uploaded.with_name("aliases.txt").read_text()) == (kept == saver.best_model_path)


@others_may_warn("wandb run already in progress", category="UserWarning")
@pytest.mark.parametrize(("log_model", "saving"), UPLOADS)
@pytest.mark.slow_but("all-saving0")
def test_wandb_aliases_end_on_calibrated_files(log_model, saving, tmp_path, monkeypatch):
    wandb = pytest.importorskip("wandb")
    for folder in ("DATA", "CACHE", "CONFIG"):
        monkeypatch.setenv(f"WANDB_{folder}_DIR", str(tmp_path / folder))
    run = wandb.init(
        mode="offline", dir=tmp_path, settings=wandb.Settings(x_disable_stats=True, console="off")
    )
    staged, log_artifact = {}, run.log_artifact

    def record(artifact, aliases):
        # An alias belongs to the last version that claims it.
        staged.update(
            dict.fromkeys(aliases, Path(artifact.manifest.entries["model.ckpt"].local_path).read_bytes())
        )
        return log_artifact(artifact, aliases=aliases)

    monkeypatch.setattr(run, "log_artifact", record)
    try:
        outcomes = []
        for callbacks in ([], [callback()]):
            # Lightning refuses log_model with offline=True, though the run itself is offline.
            logger = WandbLogger(experiment=run, log_model=log_model)
            fit(
                *callbacks,
                ModelCheckpoint(f"kept{len(callbacks)}", **saving),
                val=val_loader(),
                logger=logger,
            )
            for alias, content in staged.items():
                Path(f"{alias}.ckpt").write_bytes(content)
            outcomes.append({alias: read(f"{alias}.ckpt")["epoch"] for alias in ("best", "latest")})
    finally:
        run.finish()
        wandb.teardown()
    assert outcomes[0] == outcomes[1]
    assert_right("best.ckpt")
    assert_right("latest.ckpt")
