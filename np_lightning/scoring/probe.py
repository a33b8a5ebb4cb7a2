"""The scores of made-up items, stored to notice a scoring path that was rebuilt differently.

The fingerprint covers saved weights alone. Frozen weights that are not saved, an attribute set in `setup`,
another `score_fn` or a data module's statistics would otherwise move the scores in silence.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike

from np_lightning.scoring.batches import fields_of, map_tensors, spare_copy, with_fields
from np_lightning.scoring.layout import make_up, without_values
from np_lightning.scoring.unlabelled import INPUT_ROLES, slot_filler
from np_lightning.stats.maths.binomial import Floats
from np_lightning.stats.records.scoring import BatchPart, Scoring, ScoringPath

PROBE_ITEMS = 4

# From a batch as a loader gives it, to its scores on the host.
Score = Callable[[Any], Floats]


def same_scores(found: ArrayLike, stored: ArrayLike, spread: float, precision: str) -> bool:
    """Whether scores differ by no more than another device's rounding; `spread` is that of real scores."""
    if np.shape(found) != np.shape(stored):
        return False
    return bool(np.allclose(found, stored, *tolerances(spread, precision)))


def tolerances(spread: float, precision: str) -> tuple[float, float]:
    """Relative and absolute."""
    share = 0.05 if "16" in precision else 0.004
    return share, share * max(spread, 0.1)


def made_up_batches(path: ScoringPath) -> list[Any]:
    random = np.random.RandomState(0)
    return [make_up(path.batch, path.batch_size, random) for _ in range(0, PROBE_ITEMS, path.batch_size)]


def matches_format_1_probe(run_forward: Score, scoring: Scoring) -> bool:
    """Format 1 gave `forward` two inputs between 0 and 1, or of any bytes, each twice."""
    dtype = getattr(torch, scoring.input_dtype)
    values = torch.from_numpy(np.random.RandomState(0).random_sample((2, *scoring.input_shape)))
    x = (values if dtype.is_floating_point else values * 256).to(dtype)
    tolerance = 0.1 if "16" in scoring.precision else 0.02
    return bool(np.allclose(run_forward(torch.cat([x, x]))[:2], scoring.probe, tolerance, tolerance))


class Trials:
    """Scores variants of a batch, to learn what serving must supply. A model may reject any of them."""

    def __init__(self, score: Score, spread: float, precision: str) -> None:
        self.score, self.spread, self.precision = score, spread, precision
        self.depends_on_batch = False

    def attempt(self, batch: Any, change: Callable[[Any], Any] = lambda batch: batch) -> Floats | None:
        try:
            scores = self.score(change(spare_copy(batch)))
        except Exception:
            return None
        return scores if np.isfinite(scores).all() else None

    def same(self, first: Floats | None, second: Floats) -> bool:
        return first is not None and same_scores(first, second, self.spread, self.precision)

    def examine(
        self, path: ScoringPath, real: Any, reads_whole_batch: bool
    ) -> tuple[ScoringPath, Floats | None]:
        """`path` with what the trials show, and the probe if one can be taken. `real` is a held-out batch."""
        probe = self._probe(path)
        batch = real if probe is None else made_up_batches(path)[0]
        scores = self.attempt(batch) if probe is None else np.split(probe, len(made_up_batches(path)))[0]
        bare = replace(path, batch=without_values(path.batch))
        if scores is None:
            return bare, None
        stands_alone = probe is not None and self._stands_alone(batch, scores, path.batch_size)
        if not stands_alone and not self.same(self.attempt(batch), scores):
            return replace(bare, repeatable=False), None
        parts = [
            replace(p, role=self._role(p, path, batch, scores, reads_whole_batch)) for p in path.batch.parts
        ]
        label = next((part for part in parts if part.key == path.label_field), None)
        slot = self._label_slot(label, path, batch, scores) if label and reads_whole_batch else "nothing"
        kept = [part if part.role in INPUT_ROLES or part is label else without_values(part) for part in parts]
        path = replace(path, batch=replace(path.batch, parts=tuple(kept)), label_slot=slot)
        if probe is not None and kept != parts:
            probe = self._probe(path)
        # Items that all score alike, as words outside a vocabulary do, would pass under any code.
        if probe is None or np.ptp(probe) <= 1e-6 * max(1.0, np.abs(probe).max()):
            return replace(path, batch=without_values(path.batch)), None
        return path, probe

    def _stands_alone(self, batch: Any, scores: Floats, n_items: int) -> bool:
        """Whether items score the same again in other company."""
        if len(scores) % n_items:
            return False
        chosen = [0] * (n_items - 1) + [min(1, n_items - 1)]
        again = self.attempt(batch, lambda own: _items_of(own, chosen))
        self.depends_on_batch = again is not None and not self.same(
            again, scores.reshape(n_items, -1)[chosen].ravel()
        )
        return again is not None and not self.depends_on_batch

    def _probe(self, path: ScoringPath) -> Floats | None:
        results = [self.attempt(batch) for batch in made_up_batches(path)]
        usable = [scores for scores in results if scores is not None and len(scores) >= path.batch_size]
        return np.concatenate(usable) if len(usable) == len(results) else None

    def _role(
        self, part: BatchPart, path: ScoringPath, batch: Any, scores: Floats, reads_whole_batch: bool
    ) -> str:
        inputs = [p for p in path.batch.parts if p.key != path.label_field and p.kind != "none"]
        if part not in inputs:
            return ""
        takes_first = path.takes == "usual" and path.batch.kind not in ("dict", "dataclass")
        if len(inputs) == 1 or (takes_first and not reads_whole_batch):
            return "required" if part is inputs[0] else ""
        without = self.attempt(batch, partial(_without, path.batch, part))
        # A mask that hides nothing here changes nothing by its absence, but does when it is all zeros.
        zeros = {part.key: map_tensors(fields_of(batch)[part.key], torch.zeros_like)}
        values_matter = not self.same(self.attempt(batch, lambda own: with_fields(own, zeros)), scores)
        could_tell = part.kind == "tensor" and (any(part.high) or not math.prod(part.shape))
        if without is None:
            return "handled" if could_tell and any(part.high) and not values_matter else "required"
        if values_matter or not self.same(without, scores):
            return "used"
        return "" if could_tell or part.kind == "text" else "possible"

    def _label_slot(self, label: BatchPart, path: ScoringPath, batch: Any, scores: Floats) -> str:
        def filled(value: Any) -> Floats | None:
            return self.attempt(batch, lambda own: with_fields(own, {label.key: value}))

        if label.kind == "tensor":
            zeros = torch.zeros_like(fields_of(batch)[label.key])
            others = (filled(zeros), filled(torch.ones_like(zeros)))
            if any(other is not None and not self.same(other, scores) for other in others):
                return "labels"
        if self.same(self.attempt(batch, partial(_without, path.batch, label)), scores):
            return "nothing"
        return "empty" if self.same(filled(slot_filler(label, "empty", batch)), scores) else "zeros"


def _without(layout: BatchPart, part: BatchPart, batch: Any) -> Any:
    if layout.kind != "dict":
        return with_fields(batch, {part.key: None})
    return {key: value for key, value in batch.items() if key != part.key}


def _items_of(made_up: Any, chosen: list[int]) -> Any:
    if isinstance(made_up, torch.Tensor):
        return made_up[chosen]
    if isinstance(made_up, list) and isinstance(made_up[0], str):
        return [made_up[at] for at in chosen]
    fields = {key: _items_of(own, chosen) for key, own in fields_of(made_up).items()}
    return with_fields(made_up, fields) if fields else made_up
