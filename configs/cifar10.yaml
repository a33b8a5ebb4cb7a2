# The paper's CIFAR-10 task: np-lightning fit --config configs/cifar10.yaml --data.root DIR
seed_everything: 0
out: checkpoints/cifar10-vehicles.ckpt
trainer:
  max_epochs: 25
model:
  widths: [16, 32, 64]
  flip_average: true
data:
  class_path: np_lightning.vision.cifar10.CIFAR10DataModule
  init_args:
    m0: 0.95
    m1: 0.05
calibration:
  alpha: 0.1
  delta: 0.1
  m0: 0.95
  m1: 0.05
  rule: umbrella
