"""Describe how a pass was scored, for the record."""

from dataclasses import replace
from typing import Any

import numpy as np

from np_lightning.scoring.batch_scorer import BatchScorer
from np_lightning.scoring.batches import FieldSource, fields_of, named_fields
from np_lightning.scoring.first_batch import field_holding
from np_lightning.scoring.layout import without_values
from np_lightning.scoring.masks import few_per_item
from np_lightning.scoring.options import OneLabel, ScoringOptions
from np_lightning.scoring.outputs import output_kind, to_scores
from np_lightning.scoring.probe import PROBE_ITEMS, Trials
from np_lightning.scoring.tally import Protected, ScoredItems
from np_lightning.stats.maths.binomial import Floats
from np_lightning.stats.maths.host import to_numpy
from np_lightning.stats.messages.diagnostic import Diagnostic, diagnose
from np_lightning.stats.records.scoring import (
    LABELS_BY_FUNCTION,
    BatchPart,
    Scoring,
    ScoringPath,
    score_in_words,
)

STORED_SCORES = 32


def describe_scoring(
    scorer: BatchScorer,
    options: ScoringOptions,
    scored: ScoredItems,
    protected: Protected,
    given: Scoring,
    parameters: str,
    batch: BatchPart,
) -> tuple[Scoring, list[Diagnostic]]:
    """`given`, with the scoring path and its probe; and any warnings that the probe raises."""
    first, scores = scored.first, scored.scores[protected]
    assert first is not None
    call, n_items = first.call, len(first.labels)
    output = "logits" if options.heads else output_kind(first.logits[:4096])
    is_field = not callable(first.label_source) and first.label_source in fields_of(first.raw)
    handles_labels = call.takes == "score_fn" or scorer.has_hooks
    opening = few_per_item(scores[:STORED_SCORES])
    # With heads, enough to tell any two apart.
    stored = max(STORED_SCORES, 2 * first.logits.shape[1]) if options.heads else STORED_SCORES
    if scored.pixels is not None:
        opening = few_per_item(to_numpy(to_scores(first.logits, protected).reshape(n_items, -1)), True)
    path = ScoringPath(
        score=f"{score_in_words(scored.columns, protected, output)} of {call.name}",
        labels=_labels_in_words(first.label_source),
        method=call.method if isinstance(call.method, str) else "",
        takes=call.takes,
        withheld_field=call.label_field,
        output=output,
        label_field=call.label_field if is_field else field_holding(first.raw, first.labels),
        label_slot="zeros" if handles_labels else "nothing",
        batch=batch,
        batch_size=min(n_items, PROBE_ITEMS),
        first_scores=tuple(opening[:stored].tolist()),
        key_fields=call.key_fields,
        per_pixel=scored.pixels is not None,
        class_axis=first.class_axes[0] if first.class_axes else None,
        per_token=first.has_tokens,
        parameters=parameters,
        scores_from=None if callable(options.scores_from) else options.scores_from,
        labels_from=None if callable(options.labels_from) else options.labels_from,
    )
    finite = scores[np.isfinite(scores)]
    spread = float(np.ptp(np.quantile(finite, [0.1, 0.9]))) if len(finite) else 0.0

    def score(batch: Any) -> Floats:
        return few_per_item(to_numpy(scorer.scores(batch, protected, scored.columns, path)))

    trials = Trials(score, spread, given.precision)
    named = named_fields(first.raw) is not None
    try:
        path, probe = trials.examine(path, first.raw, handles_labels or named or call.takes != "usual")
    except Exception:  # a batch's own class may refuse our variants, which must not fail a finished run
        path, probe = replace(path, batch=without_values(batch)), None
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
    signs = {
        "random-scores": not path.repeatable,
        "scores-depend-on-labels": path.label_slot == "labels",
        "scores-depend-on-batch": path.repeatable and trials.depends_on_batch,
    }
    return scoring, [diagnose(code) for code, is_seen in signs.items() if is_seen]


def _labels_in_words(source: FieldSource | None) -> str:
    if isinstance(source, OneLabel):
        return "nowhere, so every item counts as protected"
    if source is None or callable(source):
        return "score_fn" if source is None else LABELS_BY_FUNCTION
    return f"{'position' if isinstance(source, int) else 'field'} {source!r} of each batch"
