# The same 12,000 noisy labels as cifar10.yaml, spent for the lowest type II error.
seed_everything: 0
out: checkpoints/cifar10-tuned.ckpt
trainer:
  max_epochs: 26
model:
  widths: [24, 48, 96]
  flip_average: true
  loss_noise: [0.95, 0.05]
data:
  class_path: np_lightning.vision.cifar10.CIFAR10DataModule
  init_args:
    m0: 0.95
    m1: 0.05
    # About 700 images labelled vehicle and 500 others; the exact rule needs few of the latter.
    held_out: [0.35, 0.05]
calibration:
  alpha: 0.1
  delta: 0.1
  m0: 0.95
  m1: 0.05
  rule: exact
