"""The words of the warnings about models, loaders and checkpoints. `diagnostic` explains the fields."""

OTHER_LOOPS = (
    "For plain PyTorch, Fabric or Hugging Face's Trainer, score held-out data in eval mode, run "
    "calibration = np_lightning.calibrate(logits, labels, alpha=..., delta=...), and serve with "
    "np_lightning.NPClassifier(model, calibration). See 'Without Lightning's Trainer' in the docs."
)
CALIBRATE_QUANTISED = (
    "Quantising moves the scores, so the threshold does not carry over. Score the held-out data with the "
    "quantised model, in batches as you will serve them, pass that to np_lightning.calibrate, and serve with "
    "np_lightning.NPClassifier(quantised_model, calibration)."
)
_HOLD_OUT_OTHERS = " Hold out separate items, through calibration_dataloader() or dataloader=...."
_SEED_THE_SPLIT = " Seed the split, as in random_split(..., generator=...)."
_NAME_THE_SCORES = (
    ' Name what gives the class scores with scores_from=..., or confirm with scores_from="{method}".'
)
_VERIFY = " Run classifier.verify(held_out_loader) once, wherever you have that data."

TEMPLATES = {
    # The held-out loader
    "validation-chose-model": (
        "The held-out data is also the validation data that chose the model ({choosers}), so the type I "
        "error may be higher than promised." + _HOLD_OUT_OTHERS
    ),
    "validation-as-held-out": (
        "The held-out data is the validation data. If that chose this checkpoint, the type I error may be "
        "higher than promised." + _HOLD_OUT_OTHERS
    ),
    "split-unconfirmed": (
        "The checkpoint does not say how its groups were split, and they were now split by coin. If it was "
        "trained with version 0.1.0, many of these held-out items were trained on, which voids the promise: "
        "give "
        "the data module {split_method=stratified}. If not, confirm {split_method=random}."
    ),
    "split-redrawn": (
        "The held-out subset has other items than when this checkpoint was trained, so they may have been "
        "trained on, which voids the promise." + _SEED_THE_SPLIT
    ),
    "other-held-out-items": (
        "The data module gives as many held-out items as before, but other ones, so they may have been "
        "trained on, which voids the promise." + _SEED_THE_SPLIT
    ),
    "split-by-other-labels": (
        "The data was split by other labels than those that are calibrated, and at different rates, so the "
        "held-out items are not drawn like future ones. Give the data module one held_out share, or these as "
        "its labels=...."
    ),
    "augmented-items": (
        "Held-out items change from one reading to the next, as under training augmentation. The threshold "
        "then holds for augmented inputs, not for those that you serve. Give them the serving transform."
    ),
    "streams-differ": (
        "Each process saw a different held-out stream, and only the first one's {items} items were used. Use "
        "a map-style data set, or give every process the whole stream."
    ),
    # What is scored
    "more-scores-than-items": (
        "There are more scores than held-out items, as from flattened masks or a graph's nodes. Scores from "
        "one item are not independent, so the promise can fail far more often than delta. Use "
        "{rule=weighted}, with masks in their own shape, or with {groups=} to give each score's item."
    ),
    "second-label-field": (
        "Field {taken!r} of each batch is taken for the labels, but field {other!r} looks like labels too. "
        "Say which with labels_from={taken!r} or labels_from={other!r}."
    ),
    "predict-step-differs": (
        "The module's predict_step does not give the scores of forward, which is what is calibrated. If "
        'you serve predict_step, pass scores_from="predict_step"; otherwise scores_from="forward".'
    ),
    "unused-fields": (
        "{method} is not given the fields {fields} of each batch. If one is a mask or another input, the "
        "scores are not those that the model was trained on." + _NAME_THE_SCORES
    ),
    "output-is-decisions": (
        "{method} gives whole numbers, as an argmax does, and a threshold cannot trade one error for the "
        "other on those." + _NAME_THE_SCORES
    ),
    "output-like-reconstruction": (
        "{method} gives as many outputs per item as it takes inputs. They are read as a logit per class, "
        "which is wrong for a reconstruction: calibrate its error." + _NAME_THE_SCORES
    ),
    "output-like-embedding": (
        "{method} gives {columns} outputs per item, but the labels have {classes} classes. They are read as "
        "a logit per class, which is wrong for an embedding." + _NAME_THE_SCORES
    ),
    "guessed-class-axis": (
        "The output has shape {shape}, and no held-out batch shows which axis holds the classes. Axis 1 was "
        "taken, as is usual for images. Confirm it with class_axis=1, or pass class_axis=-1."
    ),
    "random-scores": (
        "The model scores the same input differently each time, even in eval mode. The promise then holds "
        "only if it is just as random when served. Pass training=self.training to functional dropout."
    ),
    "scores-depend-on-batch": (
        "An item's score depends on the other items in its batch, as when forward normalises by the batch, "
        "or batch norm keeps no running statistics. The promise then fails for batches of another mix or "
        "size. Use fixed statistics in eval mode."
    ),
    "scores-depend-on-labels": (
        "The scores depend on the labels, so the threshold does not hold for items that have none. Score "
        "without them, through scores_from=..., and calibrate again."
    ),
    "trained-in-other-precision": (
        "The model was trained in {trained} but calibrated in 32-true, which is what load_from_checkpoint "
        "and NPClassifier give. The threshold can fail in another precision; set precision=... to the one "
        "that you will serve in."
    ),
    # A run
    "fast-dev-run": "fast_dev_run checked the held-out data, but calibrated nothing.",
    "fabric": "Under Fabric this callback calibrates nothing. " + OTHER_LOOPS,
    "weights-changed-at-end": "The weights changed in on_fit_end, so callback.calibration is None.",
    "weights-changed-since": (
        "callback.calibration is for the weights that fit ended with, but the model has had others since, as "
        "when the best checkpoint is loaded. For those of a file, use np_lightning.load_calibration(path)."
    ),
    "checkpoint-gone": "The checkpoint {path} is gone, so it got no threshold.",
    "sharded-file-uncalibrated": (
        "{path} holds other weights than the final ones, which a sharded model cannot take on, so it got no "
        "threshold. Run np_lightning.calibrate_checkpoint on it, in one process."
    ),
    "not-logged": "The calibration is stored, but {logger} refused its metrics: {cause}",
    "test-errors-not-logged": "No type I and II errors are logged. {cause}",
    # Calibrating a checkpoint again
    "guessed-from-first-calibration": (
        "The checkpoint's calibrations differ in {setting}, and this one takes the first's, {value!r}. Pass "
        "{setting}=... to choose, or name=... to replace one of them."
    ),
    "config-protects-other": (
        "The config protects {config!r}, and the checkpoint {stored}. This takes the {winner}'s; choose with "
        "{protected=}."
    ),
    "groups-dropped": (
        "The checkpoint was calibrated by groups, and this is not. Pass {rule=weighted} and {groups=}."
    ),
    "subgroups-dropped": "The checkpoint was calibrated by subgroups, and this is not. Pass {subgroups=}.",
    "audit-dropped": (
        "The checkpoint was calibrated with an audit, and this is not, so its promise no longer holds "
        "whatever the noise. Pass {audit=} again."
    ),
    "rates-dropped": (
        "The checkpoint was calibrated with sampling rates, which this audit does not allow for. On such "
        "data that voids the promise. Use {rule=weighted}, and pass {sampling_rates=}; equal ones, if these "
        "items were not sampled by label."
    ),
    "precision-dropped": "The checkpoint was calibrated in {precision}, and this is not. Pass precision=....",
    "function-dropped": (
        "The checkpoint was calibrated through a function of yours, which cannot be stored. This takes "
        "{score}, and the labels from {labels}. Pass the score_fn, scores_from or labels_from again."
    ),
    "calibration-replaced": (
        "This replaces the calibration that {subject}, since it has the same rule, alpha and delta. To keep "
        "both, give one a name=...."
    ),
    "calibrations-dropped": (
        "The checkpoint also held the calibrations {labels}, which are gone now. To keep them, add each in "
        "Python, with calibrate_checkpoint(..., keep=True)."
    ),
    # Serving
    "unchecked-format": "This calibration is from a release that could not check such a model on loading."
    + _VERIFY,
    "only-weights-checked": (
        "No input could be made up that tells anything of this model, so only its weights were checked on "
        "loading, and not its code, settings or preprocessing." + _VERIFY
    ),
    "parameters-differ": (
        "Some parameters differ from the calibrated ones, though made-up inputs score the same." + _VERIFY
    ),
    "onnx-not-runnable": (
        "The file is valid ONNX, but onnxruntime cannot run it on the CPU: {cause} Unless your runtime has "
        "that kernel, calibrate and export in 32-true."
    ),
    "input-fields-missing": (
        "The threshold was found on scores that use the fields {needed} of a {kind}, but this input lacks "
        "{missing}. Pass them all."
    ),
    # Images
    "images-passed-over": "{count:,} images were passed over, such as {example}, which is {what}.",
    "images-unreadable": "{cause}",
    "dark-images": (
        "{dark:,} of the {wide:,} images with more than 8 bits have no value above {top}, so they are read "
        "as nearly black, and a model that saw them otherwise will miss what they show. Their bit depth "
        "seems to be {likely}: set {bit_depth=$likely}, or {bit_depth=$full} to confirm that they are this "
        "dark."
    ),
    "some-dark-images": (
        "{dark:,} of the {wide:,} images with more than 8 bits have no value above {top}, so they are read "
        "as nearly black, and a model that saw them otherwise will miss what they show. Their bit depth "
        "seems to be {likely}: save those {factor} times as bright, or set {bit_depth=$full} to confirm that "
        "they are this dark."
    ),
    "class-like-missing": (
        "The class {name!r} ({count:,} images) looks like a code for a missing label, and counts as not "
        "protected. Leave those images out with --data.ignore={name}."
    ),
    "group-column-unused": "--data.group_column needs --data.table, so the images are taken as independent.",
}
