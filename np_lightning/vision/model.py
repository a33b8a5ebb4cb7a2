"""The image model and its training recipe."""

import math
from typing import Any

import lightning
import torch
from torch import Tensor
from torch.nn import functional

from np_lightning.runtime.compat import datamodule_of
from np_lightning.stats.maths.noise import flip_rates
from np_lightning.stats.messages.errors import CalibrationError
from np_lightning.vision.augment import augment
from np_lightning.vision.images import BitDepth
from np_lightning.vision.networks import COMPACT, build_network, lacks_final_relu, set_final_relu
from np_lightning.vision.optimizer import FilterMuon
from np_lightning.vision.pretrained import INPUT_SCALE, INPUT_SHIFT, load_pretrained

_WARM_UP_SHARE = 0.1  # of all steps
_LOG_FLOOR = 1e-12  # keeps the logarithm of a probability finite


class ImageClassifier(lightning.LightningModule):
    """Scores uint8 images [batch, 3, image_size, image_size]; higher means label 1, the unprotected class.

    Every argument is saved in the checkpoint, so preprocessing travels with the weights.

    Args:
        architecture: `cnn`, or the name of a torchvision classifier such as `resnet18`.
        widths: The channels of each stage of `cnn`.
        image_size: Images are squeezed to a square of this side.
        mean: Subtracted from each channel, on a scale of 0 to 1.
        std: Then divides each channel.
        pretrained: A state dict file to start from, or torchvision weights to download, such as `DEFAULT`.
        flip: Whether a mirrored image keeps its class, so that training may mirror it.
        flip_average: Score an image as the mean over it and its mirror image.
        shift: The largest random shift, as a share of the side.
        jitter: The largest random change of contrast and brightness.
        cutout: The side of a randomly blanked square, as a share of the side.
        lr: AdamW's peak learning rate.
        filter_lr: Muon's peak learning rate, for the filters of `cnn`.
        weight_decay: AdamW's weight decay.
        loss_noise: m0 and m1 of the training labels, to correct the loss for them (forward correction).
        bit_depth: How many bits of a 16-bit file hold the picture, such as 12. By default all.
    """

    mean: Tensor
    std: Tensor

    def __init__(
        self,
        architecture: str = COMPACT,
        widths: tuple[int, ...] = (16, 32, 64),
        image_size: int = 32,
        mean: tuple[float, float, float] = (0.485, 0.456, 0.406),
        std: tuple[float, float, float] = (0.229, 0.224, 0.225),
        pretrained: str | None = None,
        flip: bool = True,
        flip_average: bool = False,
        shift: float = 0.1,
        jitter: float = 0.3,
        cutout: float = 0.3,
        lr: float = 0.003,
        filter_lr: float = 0.1,
        weight_decay: float = 0.05,
        loss_noise: tuple[float, float] | None = None,
        bit_depth: int | None = None,
    ) -> None:
        super().__init__()
        self.save_hyperparameters()
        self.image_size = image_size
        self.bit_depth = BitDepth(bit_depth).bits  # which refuses an impossible one
        network = build_network(architecture, widths, image_size)
        self.network = network.to(memory_format=torch.channels_last)  # type: ignore[call-overload]
        # Saved buffers, so that the fingerprint covers them.
        self.register_buffer("mean", 255 * _per_channel(mean))
        self.register_buffer("std", 255 * _per_channel(std))
        self.flips: tuple[float, float] | None = None  # the flip rates that `loss_noise` implies

    def normalise(self, images: Tensor) -> Tensor:
        """Turn uint8 images into the network's input, and refuse any of another type or size."""
        if images.dtype != torch.uint8 or tuple(images.shape[1:]) != (3, self.image_size, self.image_size):
            raise CalibrationError(
                f"The model takes uint8 images [batch, 3, {self.image_size}, {self.image_size}], not "
                f"{images.dtype} {list(images.shape)}. Read them with np_lightning.vision.images.load_image.",
                code="bad-batch",
            )
        return (images.to(self.mean.dtype) - self.mean) / self.std

    def logits(self, normalised: Tensor) -> Tensor:
        """Run the network, for one logit per image."""
        return self.network(normalised.contiguous(memory_format=torch.channels_last))[:, 0]

    def forward(self, images: Tensor) -> Tensor:
        normalised = self.normalise(images)
        if self.hparams["flip_average"]:
            return (self.logits(normalised) + self.logits(normalised.flip(3))) / 2
        return self.logits(normalised)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Note that SqueezeNet's final ReLU was taken out, which the weights do not show."""
        if lacks_final_relu(self.network):
            checkpoint["lacks_final_relu"] = True

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Put SqueezeNet's final ReLU back for a checkpoint of version 0.1.0, which trained with it."""
        set_final_relu(self.network, is_kept="lacks_final_relu" not in checkpoint)

    def setup(self, stage: str) -> None:
        """Before training, load any pretrained weights, and prepare the loss's correction."""
        if stage != "fit":
            return
        if self.hparams["pretrained"] and self.trainer.global_step == 0:
            self._start_from(self.hparams["pretrained"])
        if self.hparams["loss_noise"]:
            self.flips = self._training_flip_rates(*self.hparams["loss_noise"])

    def _start_from(self, pretrained: str) -> None:
        """Load pretrained weights, and take on the scale of input that they expect."""
        converts_input = load_pretrained(self.network, self.hparams["architecture"], pretrained)
        if not converts_input:
            return
        # Folded into the saved buffers, so that the conversion travels with the weights.
        mean = _per_channel(self.hparams["mean"])
        std = _per_channel(self.hparams["std"])
        scale = _per_channel(INPUT_SCALE)
        shift = _per_channel(INPUT_SHIFT)
        self.std.copy_(255 * std / scale)
        self.mean.copy_(255 * (mean - shift * std / scale))

    def _training_flip_rates(self, m0: float, m1: float) -> tuple[float, float]:
        """Find the chance that a truly protected training image has label 1, and that another has label 0.

        `m0` and `m1` are the shares of truly protected images among those labelled 0, and labelled 1.
        """
        labels = getattr(datamodule_of(self.trainer), "train_labels", None)
        if labels is None:
            raise CalibrationError(
                "loss_noise needs a data module with train_labels, to know the classes' shares.",
                code="conflicting-settings",
            )
        labelled_protected_share = float((labels == 0).mean())
        truly_protected_share = m1 + (m0 - m1) * labelled_protected_share
        return flip_rates(m0, m1, share=truly_protected_share)

    def training_step(self, batch: tuple[Tensor, Tensor], batch_idx: int) -> Tensor:
        images, labels = batch
        options = {name: self.hparams[name] for name in ("flip", "shift", "jitter", "cutout")}
        augmented = augment(self.normalise(images), **options)
        logits = self.logits(augmented).float()
        if self.flips:
            logits = _logits_of_noisy_label(logits, *self.flips)
        loss = functional.binary_cross_entropy_with_logits(logits, labels.float())
        self.log("train_loss", loss, prog_bar=True)
        return loss

    def test_step(self, batch: tuple[Tensor, Tensor], batch_idx: int) -> None:
        """Let `trainer.test` run; the calibration callback logs the two errors."""

    def configure_optimizers(self) -> Any:
        """Warm the learning rates up, and then lower them to zero, if the number of steps is known."""
        optimizer = FilterMuon(
            self._parameter_groups(), lr=self.hparams["lr"], weight_decay=self.hparams["weight_decay"]
        )
        n_steps = self.trainer.estimated_stepping_batches
        if not 0 < n_steps < math.inf:
            return optimizer

        def share_of_peak(step: int) -> float:
            rising = (step + 1) / (_WARM_UP_SHARE * n_steps)
            falling = (1 - step / n_steps) / (1 - _WARM_UP_SHARE)
            return max(0.0, min(rising, falling, 1.0))

        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, share_of_peak)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def _parameter_groups(self) -> list[dict[str, Any]]:
        """Give the filters of `cnn` to Muon, and all other weights to AdamW."""
        is_compact = self.hparams["architecture"] == COMPACT
        filters = []
        other_weights = []
        for weight in self.parameters():
            if is_compact and weight.ndim == 4:
                filters.append(weight)
            else:
                other_weights.append(weight)
        groups: list[dict[str, Any]] = [{"params": other_weights}]
        if filters:
            groups.append({"params": filters, "filters": True, "lr": self.hparams["filter_lr"]})
        return groups


def _per_channel(values: tuple[float, ...]) -> Tensor:
    """Shape a value for each of red, green and blue so that it broadcasts over images."""
    return torch.tensor(values).view(3, 1, 1)


def _logits_of_noisy_label(logits: Tensor, flip_0_to_1: float, flip_1_to_0: float) -> Tensor:
    """Turn the log-odds of the true class into those of the label, which flips from it with known chances."""
    p_class_1 = logits.sigmoid()
    p_class_0 = (-logits).sigmoid()
    p_label_1 = flip_0_to_1 * p_class_0 + (1 - flip_1_to_0) * p_class_1
    p_label_0 = (1 - flip_0_to_1) * p_class_0 + flip_1_to_0 * p_class_1
    return (p_label_1 + _LOG_FLOOR).log() - (p_label_0 + _LOG_FLOOR).log()
