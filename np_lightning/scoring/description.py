"""Describe how a pass was scored, for the record."""

from dataclasses import replace
from typing import Any

import numpy as np

from np_lightning.scoring.batch_scorer import BatchScorer
from np_lightning.scoring.batches import FieldSource, fields_of, named_fields
from np_lightning.scoring.full_pass import Protected, ScoredItems
from np_lightning.scoring.masks import few_per_item
from np_lightning.scoring.outputs import output_kind, to_scores
from np_lightning.scoring.probe import DEPENDS_ON_BATCH, PROBE_ITEMS, RANDOM_SCORES, Trials
from np_lightning.scoring.reading import OneLabel, Reading, field_holding
from np_lightning.scoring.unlabelled import DEPENDS_ON_LABELS
from np_lightning.stats.binomial import Floats
from np_lightning.stats.labels import to_numpy
from np_lightning.stats.scoring_record import Scoring, ScoringPath
from np_lightning.stats.wording import score_in_words

STORED_SCORES = 32


def describe_scoring(
    scorer: BatchScorer,
    reading: Reading,
    scored: ScoredItems,
    protected: Protected,
    given: Scoring,
    parameters: str,
) -> tuple[Scoring, list[str]]:
    """`given`, with the scoring path and its probe; and any warnings that the probe raises."""
    first, scores = scored.first, scored.scores[protected]
    assert first is not None and scored.sample is not None
    route, n_items = first.route, len(first.labels)
    output = "logits" if reading.heads else output_kind(first.logits[:4096])
    batch = scored.sample.describe(first.raw)
    is_field = not callable(first.label_source) and first.label_source in fields_of(first.raw)
    handles_labels = route.takes == "score_fn" or scorer.has_hooks
    opening = few_per_item(scores[:STORED_SCORES])
    stored = max(
        STORED_SCORES, 2 * first.logits.shape[1] * reading.heads
    )  # enough to tell any two heads apart
    if scored.pixels is not None:
        opening = few_per_item(to_numpy(to_scores(first.logits, protected).reshape(n_items, 1, -1)))
    path = ScoringPath(
        score=f"{score_in_words(scored.columns, protected, output)} of {route.name}",
        labels=_labels_in_words(first.label_source),
        method=route.method if isinstance(route.method, str) else "",
        takes=route.takes,
        withheld_field=route.label_field,
        output=output,
        label_field=route.label_field if is_field else field_holding(first.raw, first.labels),
        label_slot="zeros" if handles_labels else "nothing",
        batch=batch,
        batch_size=min(n_items, PROBE_ITEMS),
        first_scores=tuple(opening[:stored].tolist()),
        key_fields=route.key_fields,
        per_pixel=scored.pixels is not None,
        class_axis=first.class_axis,
        parameters=parameters,
        scores_from=None if callable(reading.scores_from) else reading.scores_from,
        labels_from=None if callable(reading.labels_from) else reading.labels_from,
    )
    finite = scores[np.isfinite(scores)]
    spread = float(np.ptp(np.quantile(finite, [0.1, 0.9]))) if len(finite) else 0.0

    def score(batch: Any) -> Floats:
        return few_per_item(to_numpy(scorer.scores(batch, protected, scored.columns, path)))

    trials = Trials(score, spread, given.precision)
    named = named_fields(first.raw) is not None
    path, probe = trials.examine(path, first.raw, handles_labels or named or route.takes != "usual")
    x = batch.parts[0] if batch.parts and not named else batch
    scoring = replace(
        given,
        named_batches=named,
        custom=not path.method,
        input_shape=x.shape,
        input_dtype=x.dtype,
        probe=() if probe is None else tuple(probe.tolist()),
        path=path,
    )
    notes = [RANDOM_SCORES] * (not path.repeatable) + [DEPENDS_ON_LABELS] * (path.label_slot == "labels")
    return scoring, notes + [DEPENDS_ON_BATCH] * (path.repeatable and trials.depends_on_batch)


def _labels_in_words(source: FieldSource | None) -> str:
    if isinstance(source, OneLabel):
        return "nowhere, so every item counts as protected"
    if source is None or callable(source):
        return "score_fn" if source is None else "the function labels_from"
    return f"{'position' if isinstance(source, int) else 'field'} {source!r} of each batch"
