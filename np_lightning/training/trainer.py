"""A Trainer whose `fit` takes callbacks."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import lightning
from lightning.pytorch.callbacks import Callback, Checkpoint, ModelCheckpoint, ModelSummary, ProgressBar

from np_lightning.training.callback import NoisyNPCalibration


class Trainer(lightning.Trainer):
    """Lightning's Trainer, plus `fit(..., callbacks=[...])`.

    Those callbacks serve for that call alone. As with `configure_callbacks`, a progress bar, model summary
    or `ModelCheckpoint` among them takes the place of the Trainer's own. A later `save_checkpoint` still
    stores their calibration, if the weights are still the calibrated ones.

    Examples:
        >>> trainer = Trainer(max_epochs=3, logger=False)
        >>> trainer.max_epochs  # every argument is Lightning's
        3
    """

    callbacks: list[Callback]
    _calibrated_by: Sequence[Callback] = ()

    def fit(
        self,
        model: lightning.LightningModule,
        *args: Any,
        callbacks: Callback | Sequence[Callback] | None = None,
        **kwargs: Any,
    ) -> None:
        extra = list(callbacks) if isinstance(callbacks, Sequence) else [callbacks] if callbacks else []
        self._calibrated_by = ()
        if not extra:
            return super().fit(model, *args, **kwargs)
        replaced = tuple(
            kind
            for kind in (ModelCheckpoint, ProgressBar, ModelSummary)
            if any(isinstance(c, kind) for c in extra)
        )
        kept = [c for c in self.callbacks if c not in extra and not isinstance(c, replaced)]
        # Lightning runs checkpoint callbacks last.
        with self._using(sorted([*kept, *extra], key=lambda c: isinstance(c, Checkpoint))):
            super().fit(model, *args, **kwargs)
            self._calibrated_by = [c for c in self.callbacks if isinstance(c, NoisyNPCalibration)]

    def save_checkpoint(self, *args: Any, **kwargs: Any) -> None:
        with self._using([*self.callbacks, *(c for c in self._calibrated_by if c not in self.callbacks)]):
            super().save_checkpoint(*args, **kwargs)

    @contextmanager
    def _using(self, callbacks: list[Callback]) -> Iterator[None]:
        own = self.callbacks
        self.callbacks = callbacks
        try:
            yield
        finally:
            self.callbacks = own
