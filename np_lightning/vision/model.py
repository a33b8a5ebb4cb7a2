"""The image model and its training recipe."""

import math
from typing import Any

import lightning
import torch
from torch import Tensor
from torch.nn import functional

from np_lightning.runtime.compat import datamodule_of
from np_lightning.stats.maths.noise import flip_rates
from np_lightning.vision.augment import augment
from np_lightning.vision.images import BitDepth
from np_lightning.vision.networks import COMPACT, build_network, lacks_final_relu, set_final_relu
from np_lightning.vision.optimizer import FilterMuon
from np_lightning.vision.pretrained import INPUT_SCALE, INPUT_SHIFT, load_pretrained

_WARM_UP = 0.1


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
        self.image_size, self.bit_depth = image_size, BitDepth(bit_depth).bits
        self.network = build_network(architecture, widths, image_size).to(memory_format=torch.channels_last)  # type: ignore[call-overload]
        # Saved buffers, so that the fingerprint covers them.
        self.register_buffer("mean", 255 * torch.tensor(mean).view(3, 1, 1))
        self.register_buffer("std", 255 * torch.tensor(std).view(3, 1, 1))
        self.flips: tuple[float, float] | None = None

    def normalise(self, images: Tensor) -> Tensor:
        if images.dtype != torch.uint8 or tuple(images.shape[1:]) != (3, self.image_size, self.image_size):
            raise ValueError(
                f"The model takes uint8 images [batch, 3, {self.image_size}, {self.image_size}], not "
                f"{images.dtype} {list(images.shape)}. Read them with np_lightning.vision.images.load_image."
            )
        return (images.to(self.mean.dtype) - self.mean) / self.std

    def logits(self, normalised: Tensor) -> Tensor:
        return self.network(normalised.contiguous(memory_format=torch.channels_last))[:, 0]

    def forward(self, images: Tensor) -> Tensor:
        normalised = self.normalise(images)
        if self.hparams["flip_average"]:
            return (self.logits(normalised) + self.logits(normalised.flip(3))) / 2
        return self.logits(normalised)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if lacks_final_relu(self.network):
            checkpoint["lacks_final_relu"] = True

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        set_final_relu(self.network, "lacks_final_relu" not in checkpoint)  # version 0.1.0 trained with it

    def setup(self, stage: str) -> None:
        if stage != "fit":
            return
        if self.hparams["pretrained"] and not self.trainer.global_step:
            self._start_from(self.hparams["pretrained"])
        if self.hparams["loss_noise"]:
            m0, m1 = self.hparams["loss_noise"]
            labels = getattr(datamodule_of(self.trainer), "train_labels", None)
            if labels is None:
                raise ValueError(
                    "loss_noise needs a data module with train_labels, to know the classes' shares."
                )
            self.flips = flip_rates(m0, m1, share=m1 + (m0 - m1) * float((labels == 0).mean()))

    def _start_from(self, pretrained: str) -> None:
        if load_pretrained(self.network, self.hparams["architecture"], pretrained):
            # Folded into the saved buffers, so that the conversion travels with the weights.
            given = (self.hparams["mean"], self.hparams["std"], INPUT_SCALE, INPUT_SHIFT)
            mean, std, scale, shift = (torch.tensor(values).view(3, 1, 1) for values in given)
            self.std.copy_(255 * std / scale)
            self.mean.copy_(255 * (mean - shift * std / scale))

    def training_step(self, batch: tuple[Tensor, Tensor], batch_idx: int) -> Tensor:
        images, labels = batch
        options = {name: self.hparams[name] for name in ("flip", "shift", "jitter", "cutout")}
        logits = self.logits(augment(self.normalise(images), **options)).float()
        if self.flips:
            # The log-odds of the *label*, which flips with known chances from the predicted class.
            r0, r1 = self.flips
            one, zero = logits.sigmoid(), (-logits).sigmoid()
            logits = (r0 * zero + (1 - r1) * one + 1e-12).log() - ((1 - r0) * zero + r1 * one + 1e-12).log()
        loss = functional.binary_cross_entropy_with_logits(logits, labels.float())
        self.log("train_loss", loss, prog_bar=True)
        return loss

    def test_step(self, batch: tuple[Tensor, Tensor], batch_idx: int) -> None:
        """Lets `trainer.test` run; the calibration callback logs the two errors."""

    def configure_optimizers(self) -> Any:
        compact = self.hparams["architecture"] == COMPACT
        filters = [weight for weight in self.parameters() if compact and weight.ndim == 4]
        rest = [weight for weight in self.parameters() if not (compact and weight.ndim == 4)]
        groups: list[dict[str, Any]] = [{"params": rest}]
        if filters:
            groups.append({"params": filters, "filters": True, "lr": self.hparams["filter_lr"]})
        optimizer = FilterMuon(groups, lr=self.hparams["lr"], weight_decay=self.hparams["weight_decay"])
        steps = self.trainer.estimated_stepping_batches
        if not 0 < steps < math.inf:
            return optimizer

        def triangle(step: int) -> float:
            return max(0.0, min((step + 1) / (_WARM_UP * steps), (1 - step / steps) / (1 - _WARM_UP), 1.0))

        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, triangle)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}
