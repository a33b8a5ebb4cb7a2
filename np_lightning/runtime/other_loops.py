"""What to tell those who train without Lightning's Trainer."""

RECIPE = (
    "For plain PyTorch, Fabric or Hugging Face's Trainer, score held-out data in eval mode, run "
    "calibration = np_lightning.calibrate(logits, labels, alpha=..., delta=...), and serve with "
    "np_lightning.NPClassifier(model, calibration). See 'Without Lightning's Trainer' in docs/lightning.md."
)
