"""Whatever fails after training, the trained weights survive; and what can fail, fails before training."""

import shutil
import sys
from collections import Counter
from contextlib import suppress
from functools import cache
from pathlib import Path

import lightning as L
import pytest
import torch
from lightning.pytorch.callbacks import Callback, ModelCheckpoint
from torch import nn

import np_lightning as npl
from np_lightning.scoring.modes import weights_as
from np_lightning.training.run_results import RunResults
from tests.expect import may_warn, others_may_warn, warns
from tests.training.toys import (
    SETTINGS,
    Net,
    X,
    Y,
    assert_live_right,
    assert_right,
    callback,
    fit,
    loader,
    read,
    val_loader,
)

PACKAGE = str(Path(npl.__file__).parent)
RISKIEST = {"load_weights", "restore", "_load_from_state_dict", "write_checkpoint", "forward"}


class Versioned(nn.Identity):
    """Like MNASNet, it refuses a state dict that has lost its metadata."""

    _version = 2

    def _load_from_state_dict(self, state_dict, prefix, metadata, *args):
        if metadata.get("version") != 2:
            raise ValueError("version should be 2")


class Stateful(Net):
    def __init__(self):
        super().__init__()
        self.versioned = Versioned()

    def on_load_checkpoint(self, checkpoint):
        pass


def test_modules_that_need_their_metadata():
    saver = ModelCheckpoint(monitor="val_loss")
    calibrating = callback()
    assert_live_right(calibrating, fit(calibrating, saver, model=Stateful(), val=val_loader()))
    assert_right(saver.best_model_path)


@cache
def is_a_step(code):
    """Our code, the module's, or torch's loading and casting."""
    ours = code.co_filename.startswith(PACKAGE) and "/stats/" not in code.co_filename
    theirs = ("forward", "load_state_dict", "_load_from_state_dict", "_apply", "on_load_checkpoint", "save")
    return (ours and not code.co_name.startswith("<")) or code.co_name in (*theirs, "calibrate_quietly")


def traced(step, on_call):
    """Tell `on_call` of each call that is a step."""

    def trace(frame, event, argument):
        # Before 3.11, a tracer that raises as a generator resumes would skip its `finally`.
        if is_a_step(frame.f_code) and (sys.version_info >= (3, 11) or frame.f_lasti < 0):
            on_call(frame.f_code)

    earlier = sys.gettrace()
    sys.settrace(trace)
    try:
        step()
    finally:
        sys.settrace(earlier)


@pytest.mark.parametrize(("call", "stride"), [("first", 1), ("middle", 1), ("last", 1), ("middle", 4)])
@pytest.mark.parametrize(("precision", "failure"), [("bf16-true", OSError), ("32-true", KeyboardInterrupt)])
@may_warn("trained-in-other-precision")
# A progress bar may be struck while half built, and a generator while it is closed.
@others_may_warn("(tqdm.__del__|generator)", category="pytest.PytestUnraisableExceptionWarning")
@pytest.mark.slow_but("OSError-middle-4")
def test_a_failure_at_any_step_leaves_the_trained_weights(precision, failure, call, stride):
    calibrating = callback(dataloader=loader(X[:120], Y[:120], 60))
    saver, struck, rescued = ModelCheckpoint("kept", monitor="val_loss"), set(), []

    class Saboteur(Callback):
        def on_train_end(self, trainer, module):
            trained = {name: value.clone() for name, value in module.state_dict().items()}
            shutil.copy(saver.best_model_path, "best")
            best = read("best")["state_dict"]

            def calibrate():
                calibrating._run = RunResults()
                shutil.copy("best", saver.best_model_path)
                calibrating.on_train_end(trainer, module)

            calls = []
            traced(calibrate, calls.append)
            # Three calls of each function: for the live weights, borrowed ones, and putting back.
            for number, (target, count) in enumerate(Counter(calls).items()):
                if number % stride and target.co_name not in RISKIEST:
                    continue
                # Its own calls are counted, since others come and go, as when a generator is collected.
                at = {"first": 0, "middle": 3 * count // 4, "last": count - 1}[call]
                countdown = iter(range(at, -len(calls), -1))

                def strike(code, target=target, countdown=countdown):
                    if code is target and next(countdown) == 0:
                        struck.add(code.co_name)
                        raise failure("injected")

                with suppress(failure, npl.CalibrationError):
                    traced(calibrate, strike)
                files = list(Path().glob("trained-*.ckpt"))
                for found in (module.state_dict(), *(read(file)["state_dict"] for file in files)):
                    torch.testing.assert_close(dict(found), trained, rtol=0, atol=0, msg=target.co_name)
                torch.testing.assert_close(read(saver.best_model_path)["state_dict"], best, rtol=0, atol=0)
                rescued.extend(file.unlink() for file in files)

    fit(Saboteur(), saver, calibrating, model=Stateful(), val=val_loader(), precision=precision)
    assert struck >= RISKIEST
    assert len(rescued) > 50 / stride or failure is KeyboardInterrupt


def test_a_module_that_can_never_load_keeps_its_trained_weights():
    class Broken(Net):
        def load_state_dict(self, state_dict, strict=True):
            super().load_state_dict({name: 0 * value for name, value in state_dict.items()})
            raise OSError("broken")

    with pytest.raises(ValueError, match="safe in"):
        fit(callback(), ModelCheckpoint(monitor="val_loss"), model=Broken(), val=val_loader())
    [file] = Path().glob("trained-*.ckpt")
    torch.testing.assert_close(read(file)["state_dict"], fit(val=val_loader()).lightning_module.state_dict())


def test_one_callbacks_failure_leaves_the_other_its_threshold():
    saver = ModelCheckpoint(monitor="val_loss")
    with pytest.raises(ValueError, match="wrong way"):
        fit(callback(alpha=0.2, dataloader=loader(y=1 - Y)), callback(), saver, val=val_loader())
    assert_right(saver.best_model_path)


def test_the_error_after_training_has_its_causes_code():
    with pytest.raises(npl.CalibrationError, match="failed after training") as caught:
        fit(callback(dataloader=loader(y=1 - Y)))
    assert caught.value.code == caught.value.__cause__.code == "wrong-direction"


class HalfOnly(Net):
    def forward(self, x):
        if self.net[0](x).dtype != torch.bfloat16:
            raise RuntimeError("This kernel supports bfloat16 alone.")
        return self.net(x)


@may_warn("ties")
@pytest.mark.parametrize("precision", ["bf16-mixed", "bf16-true"])
def test_kernels_that_need_half_precision(precision):
    path = fit(callback(), model=HalfOnly(), precision=precision).checkpoint_callback.best_model_path
    classifier = npl.NPClassifier.from_checkpoint(path, HalfOnly)
    assert classifier.calibration.scoring.precision == precision
    classifier.verify(loader())
    model = HalfOnly()
    with pytest.raises(ValueError, match="bfloat16 alone"):
        fit(callback(precision="32-true"), model=model, precision=precision)
    assert model.global_step == 0


@pytest.mark.parametrize("inference_mode", [False, True])
def test_autograd_inside_forward(inference_mode):
    class Saliency(Net):
        def forward(self, x):
            with torch.enable_grad():
                x = x.clone().requires_grad_()
                logits = self.net(x)
                return logits + 0 * torch.autograd.grad(logits.sum(), x)[0][:, :1]

    path = fit(
        callback(), model=Saliency(), inference_mode=inference_mode
    ).checkpoint_callback.best_model_path
    assert_right(path)
    npl.calibrate_checkpoint(path, Saliency, loader(), **SETTINGS)
    npl.NPClassifier.from_checkpoint(path, Saliency).verify(loader())


def test_a_cast_keeps_gradients_out_of_the_way():
    model = nn.Linear(3, 1).bfloat16()
    model(torch.ones(1, 3).bfloat16()).backward()
    with weights_as(model, torch.float32):
        assert (model.weight.dtype, model.weight.grad) == (torch.float32, None)
    assert torch.equal(model.weight.grad, torch.ones(1, 3).bfloat16())


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_a_cast_keeps_only_the_wide_weights_on_the_device():
    model = nn.Linear(2000, 2000, bias=False).to("cuda", torch.bfloat16)
    model.weight.grad = torch.zeros_like(model.weight)
    before = torch.cuda.memory_allocated()
    with weights_as(model, torch.float32):
        assert torch.cuda.memory_allocated() <= 1.1 * before


def test_other_loops_are_pointed_to_the_recipe():
    net, recipe = Net().net, r"np_lightning.NPClassifier\(model, calibration\)"
    fabric = L.Fabric(accelerator="cpu", callbacks=[callback()])
    with warns("fabric"):
        fabric.save("fabric.ckpt", {"model": fabric.setup(net)})
    torch.save(net.state_dict(), "plain.pt")
    for file in ("fabric.ckpt", "plain.pt"):
        with pytest.raises(ValueError, match=f"not a Lightning checkpoint.*{recipe}"):
            npl.calibrate_checkpoint(file, net, loader(), **SETTINGS)
    pytest.importorskip("safetensors.torch").save_file(net.state_dict(), "model.safetensors")
    with pytest.raises(ValueError, match=f"safetensors file.*{recipe}"):
        npl.load_calibration("model.safetensors")
