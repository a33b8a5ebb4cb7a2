"""The words of the warnings about held-out data and settings, by code.

A field such as `{share:.0%}` is one of the warning's figures. Others name what a user would type, in Python
or as a flag: `{rule=exact}` is an argument with a fixed value, `{m0=$m0}` one whose value is a figure,
`{groups=}` one with no value, and `{plan_audit()}` a function.
"""

LEVELS_BY_SITE = {"north": 0.9, "south": 0.97}
TIES_ADVICE = {
    "steps": "The scores come in steps, as votes or rounded figures do. Use more trees or neighbours, or do "
    "not round.",
    "saturated": "The scores are saturated. If a sigmoid or a softmax made them, use its logits; else a "
    "smoother model.",
    "other": "Use scores that tell these items apart: not decisions or rounded ones, and in float32, not "
    "half precision.",
}

TEMPLATES = {
    # The scores and the threshold
    "ties": (
        "{tied} held-out scores tie at the threshold. They all count as protected, which raises the type II "
        "error, and any change of rounding could move them all across. {advice}"
    ),
    "chance-level": (
        "The model is no better than chance on the held-out labels (area under the ROC curve {area:.2f}), so "
        "expect a type II error near 1 - alpha; if it is worse than chance, the promise can fail. Train a "
        "better model, and check that scores and labels are in the same order."
    ),
    "chance-level-at-threshold": (
        "The model is no better than chance at the threshold: it releases no more of the other items than of "
        "the protected ones. If it is worse than chance there, the promise can fail. Raise alpha, add "
        "held-out items, or train a better model. Items that it can never flag should have an infinite score."
    ),
    "wrong-direction": (
        "The scores point the wrong way: the protected class lies on the side that the threshold gives away. "
        "Higher scores must mean label 1, or, with more than two classes, not protected. Negate the scores, "
        "or name the label that they point to ({higher=})."
    ),
    "overstated-noise": (
        "More noise is claimed than the scores allow: {m0=$m0} and {m1=$m1} would put more mislabelled items "
        "among the most confident scores than there are. Overstated noise, or noise that favours hard items, "
        "voids the promise. If these are a labeller's sensitivity and specificity, convert them with "
        "{noise_levels()}. Else raise m0 and lower m1, or re-check some labels ({plan_audit()}) and use "
        "{rule=weighted}."
    ),
    "umbrella-unreliable": (
        "The umbrella rule is unreliable at this noise and these sample sizes: it ignores the sampling error "
        "of its noise correction, so the type I error exceeds alpha with probability about {rate:.2g}, not "
        "{delta:.2g}. Use {rule=exact}."
    ),
    # Labels and settings
    "stray-labels": (
        "The label {shown} ({count:,} of the items, at position {positions}) looks like a code for a missing "
        "value, or a slip. Taken as a class, it makes the decisions 0 for protected and 1 for all else, "
        "whatever your own coding, and higher scores must then mean not protected. Leave those items out "
        "with {ignore=$labels}."
    ),
    "near-spellings": (
        "The labels {first!r} ({n_first:,} items) and {second!r} ({n_second:,}) count as different classes. "
        "If they are one, spell them alike; or protect both."
    ),
    "default-protected": (
        "The protected class is {label!r} by default, and it is {share:.0%} of the items. The class that "
        "must not be missed is usually the rare one. Name it with {protected=}, also to confirm this one."
    ),
    "alphabetical-protected": "Protecting {label!r}, the first class alphabetically. Set {protected=}.",
    "alpha-like-recall": (
        "{alpha=$given} lets {given:.0%} of the protected items be missed. For a sensitivity or recall of "
        "{given:.0%}, use {alpha=$complement}."
    ),
    "delta-like-confidence": (
        "{delta=$given} lets the promise fail {given:.0%} of the time. For a confidence of {given:.0%}, use "
        "{delta=$complement}."
    ),
    "more-columns-than-classes": (
        "The scores have {columns} columns, but the labels {classes} classes. The columns are read as a "
        "logit per class, and the decisions are 0 for protected and 1 for all else. If each column is a "
        "finding of its own, pass that column alone, or use {calibrate_multilabel()}."
    ),
    "pooled-levels-unused": (
        "The pooled m0 and m1 were not applied: they overstate the noise in any subgroup where the protected "
        "class is more common or is labelled better. The promise holds without them, at a higher type II "
        "error. Give each subgroup its own, as in {m0=$example}, or an audit."
    ),
    # How the items were drawn
    "groups-ignored": (
        "The {items:,} held-out items come from {groups:,} groups, but {rule=$rule} takes them as "
        "independent, so its promise can fail far more often than delta. Use {rule=weighted}, which allows "
        "for groups."
    ),
    "biased-group-split": (
        "The split held out {own:.0%} of the items labelled protected and {other:.0%} of the others, by "
        "preferring some of the groups that have both. No rate undoes that, and the promise can fail far "
        "more often than delta. Train again with {split_method=random}, or calibrate on new groups."
    ),
    "repeated-scores": (
        "Each score occurs about {rows:.2g} times, more regularly than ties by chance would, as with a row "
        "per annotator or with oversampled items. Such rows count as new items, so the promise can fail far "
        "more often than delta. Keep one row per item, or name each row's item in {groups=}, with "
        "{rule=weighted}."
    ),
    "neighbours-alike": (
        "Neighbouring rows have alike scores ({share:.0%} are nearer to the next row than to a later one), "
        "as with frames of a recording, bursts of photos or slices of a patient. Such rows count as "
        "independent, so the promise can fail far more often than delta. Name what they share, or long "
        "blocks of time, in {groups=}, both for the split and for {rule=weighted}."
    ),
    "labels-are-a-cut": (
        "The labels are just a cut of the scores at {cut:.4g}, with no gap between the classes, as when a "
        "model's own decisions are taken for labels. Those hide every miss, which voids the promise. Use "
        "labels that were made without the scores, or re-check some ({plan_audit()}) and use "
        "{rule=weighted}."
    ),
    "rates-ignored": (
        "The labels were sampled at different rates, which {rule=$rule} does not allow for. If mislabelled "
        "items score unlike the rest of their class, that voids the promise. Use {rule=weighted} with an "
        "audit."
    ),
    "noise-with-groups": (
        "{m0=$m0} says that some labels are wrong, but with groups the promise is proved for right labels "
        "alone. Re-check some groups: {plan_audit()}, with {groups=}."
    ),
    "labelled-by-score": (
        "{flagged:.0%} of the items that are decided as protected have a known label, but only {near:.0%} of "
        "those just past the threshold, as when flagged items are reviewed first. If those left out may be "
        "protected, that hides misses, and the type I error can be far higher. Label a random sample, "
        "whatever its scores, and use that alone. If they cannot be protected, remove them rather than "
        "ignore them."
    ),
    # Audits
    "plan-out-of-reach": (
        "{share:.1%} of the items labelled protected have an infinite score, which no threshold flags. "
        "Unless their labels prove wrong, alpha is out of reach, and the re-checking in vain. Raise alpha "
        "first."
    ),
    "plan-may-fall-short": (
        "This audit may well find too few protected items to certify a threshold, and more checks cannot be "
        "added once the answers are in. Plan again now, with a {budget=} of about {needed:,}."
    ),
    "plan-rule-unused": (
        "The audit was planned for {rule=weighted}, whose promise holds whatever the noise. But this "
        "calibration states its own alpha and names no rule, so it takes the default, {rule=$rule}, which "
        "assumes that wrong labels depend only on the true class. Pass {rule=weighted}; or {rule=$rule}, to "
        "confirm it."
    ),
    "audit-slipped": (
        "The answers from about number {first} to {last}, in the order given, fit the item in the {where} "
        "far better than their own, as after a skipped or a repeated item. That raises the type II error, "
        "and can void the promise. Move them back, or re-check those items."
    ),
    "audit-blanks": (
        "{blank} of the audit's {asked} items were left blank (positions {positions}). Skipping the hard "
        "items biases the audit and can void the promise. Answer every one."
    ),
    "audit-blanks-counted": (
        "{blank} of the audit's items were left blank. Each is counted as a miss wherever it could be one, "
        "which keeps the promise but raises the type II error. Answer them, if anyone can."
    ),
    "audit-picked-by-score": (
        "The audited items score differently from the rest. An audit that was picked by score, or that skips "
        "hard items, voids the promise. Re-check exactly the items that {choose_audit()} gives."
    ),
    "audit-fixed-ranks": (
        "The rows are sorted by score, and the audit was drawn from the seed alone, so it takes the same "
        "ranks in any such table. That can void the promise. Draw it anew with {plan_audit()}, or give "
        "{choose_audit()} the scores; or shuffle the rows first."
    ),
    "audit-drawn-by-label": (
        "The audit has exactly as many items labelled protected ({count}) as are drawn for {rule=exact} or "
        "{rule=umbrella}. Such an audit is not uniform, which voids the promise. Draw it with "
        "{choose_audit()} for {rule=audited}; or if you did, pass the {seed=} that drew it."
    ),
    "audit-unrelated": (
        "The audit's answers have little to do with the labels: {share0:.0%} of the items labelled protected "
        "truly are, and {share1:.0%} of the others. If they belong to other items, as when a data frame's "
        "index is taken for positions, the promise is void. Check that."
    ),
    "audit-contradicts-levels": (
        "The audit contradicts the claimed {level} of {claim:g}: it found {found} of {checked} "
        "({share:.3f}), so the claim {verdict} the noise. The threshold rests on the audit; correct {level} "
        "wherever else you use it."
    ),
    "audit-contradicts-noise-model": (
        "The audit contradicts class-conditional noise: mislabelled items score differently from rightly "
        "labelled items of the same true class, as when people mislabel the hard ones. The promise is not "
        "proved for such labels. Use {rule=weighted} or {rule=audited}, with an audit made for it."
    ),
    "audit-without-groups": (
        "The audit was drawn without the groups, so the promise is approximate, and a group counts by its "
        "share of protected items. For a proved one, give {plan_audit()} the {groups=}."
    ),
    # Guesses at what the input means
    "guessed-direction": (
        "Higher scores were taken to mean {label!r}, as the data show. Confirm this with {higher=$label}."
    ),
    "guessed-audit-index": (
        "The audit is a Series whose index could be that of the labels, or hold positions. It was read as "
        "{reading}, since its answers then agree with the labels. To settle it, pass a dict by position: "
        "audit=dict(zip(positions, true_labels))."
    ),
    "guessed-ignored-label": (
        "The label {label!r} was left out as another spelling of one in {ignore=$ignore}. If it means "
        "unknown, name it there as it is spelled. If it is a class, rename it."
    ),
    "guessed-row-order": (
        "{name} has another index than the labels, and is taken by position. Pass {name}.loc[labels.index] "
        "to go by the index, or {name}.to_numpy() to confirm the positions."
    ),
    "guessed-head-columns": (
        "The columns {columns} were taken for the {kind}s of the heads {heads}. To settle it, name them "
        "{kind}_NAME, or pass just those as an array, with .to_numpy()."
    ),
    "guessed-levels-by-subgroup": (
        "The keys of {level}, {keys}, were taken for subgroups, though they could be the positions of heads. "
        "To settle it, give {level} by the heads' names, with a mapping by subgroup for each."
    ),
    "guessed-merged-rates": (
        "The data was split by finer classes than those that are calibrated, at rates that differ by up to "
        "{spread:.0%}, and their mean was taken. To settle it, give the data module the calibrated ones as "
        "its labels=...."
    ),
    "copies": (
        "{copies:,} of the {items:,} items are copies of others ({copy} of {original}, for one), as after "
        "oversampling. Each was kept to one side of the split and is counted once, so the promise is about "
        "distinct items. Altered copies cannot be seen: split before you oversample or augment. If future "
        "items will repeat as these do, pass find_copies=False to the estimator or HeldOutDataModule."
    ),
    "copies-with-other-labels": (
        "{count:,} copies have another label than their original. Such items count as protected, unless a "
        "split that you gave has one of them among the training items. Settle their labels."
    ),
}
