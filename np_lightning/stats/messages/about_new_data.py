"""The words of the warnings about new scores and labels, by code. `diagnostic` explains the fields."""

TEMPLATES = {
    "other-scale": (
        "These scores seem to be on another scale than the threshold's: {cause}, where the held-out ones "
        "({score}) ran from {low:.3g} to {high:.3g}. The promise holds only for scores computed in the same "
        "way, so check for logits against probabilities, or per cent."
    ),
    "half-precision-scores": (
        "These scores are in half precision, but the threshold was found in {precision}. Score with "
        "NPClassifier, or calibrate with the precision that you serve in."
    ),
    "logits-or-items": (
        "These {count} numbers are taken as the scores of as many items. For one item's logits, pass "
        "[logits]."
    ),
    "row-of-totals": "Row {row} looks like a row of totals, and got a decision too.",
    "unseen-labels": (
        "The labels {labels} were not among the held-out ones, and count as not protected; the calibration "
        "protects {protected}. Code them alike, or leave them out with {ignore=$labels}."
    ),
    "groups-missing": (
        "The promise is over groups, but these items are taken as independent, which invites false alarms. "
        "Pass {groups=}."
    ),
    "groups-not-promised": (
        "The promise is per item, but with {groups=} the errors are averages over groups, which count "
        "equally. If large groups do worse, more items are missed than this shows."
    ),
    "subgroups-missing": (
        "The promise is for each subgroup, but only all items together are checked. Pass {subgroups=}."
    ),
    "subgroups-renamed": (
        "No item is in the promised subgroups {absent}, and others, such as {other!r}, get no verdict. If "
        "they are the same, name them alike."
    ),
    "rates-missing": (
        "The held-out items were sampled at uneven rates, but these are taken as a plain sample. If they "
        "were "
        "sampled too, misses are hidden. Pass {sampling_rates=}; equal ones, if they were not."
    ),
    "thinned-at-threshold": (
        "Items are {ratio:.0f} times as dense just inside the threshold as just past it, as when every "
        "flagged item is reviewed and few of the rest. That hides misses. Give each item's chance of being "
        "here in {sampling_rates=}."
    ),
    "audit-of-early-items": (
        "{share:.0%} of the re-checked items are among the first {first:,} of {items:,}, so this says little "
        "or nothing about the later ones. Re-check the same share of every new batch, and add those answers "
        "to the audit."
    ),
    "scores-reversed": (
        "These scores point the other way than the held-out ones did. Check that they are computed alike, "
        "and that the labels are coded alike: the protected ones are {protected}."
    ),
    "scores-are-labels": (
        "Each score equals its item's label, unlike the held-out ones. Check which column is the score."
    ),
    "scores-unrelated": (
        "These scores are no better than chance on these labels (area under the ROC curve {area:.2f}), "
        "unlike the held-out ones. Check that both are in the same order: rows are paired by position, not "
        "by a data frame's index."
    ),
    "noise-hides-misses": (
        "The scores show less noise than {m0=$m0} and {m1=$m1} claim, so the type I error is understated, "
        "and a broken promise can go unseen. By the labels as they are, it is {raw:.1%}."
    ),
    "noise-may-explain-verdict": (
        "These labels were taken as right. If they are as noisy as the held-out ones, that alone may explain "
        "the verdict: pass {m0=$m0}, or an audit."
    ),
    # An audit's estimate of m0 is too low half of the time, which would hide misses, so none is offered.
    "unaudited-verdict": (
        "These labels were taken as right. If they are as noisy as the held-out ones, that alone may explain "
        "the verdict: pass an audit of them."
    ),
}
