# Your own images:
#   np-lightning fit --config configs/image_folder.yaml --data.root DIR --data.protected NAME
seed_everything: 0
out: checkpoints/images.ckpt
trainer:
  max_epochs: 20
model:
  architecture: cnn # or any torchvision classifier, such as resnet18
  widths: [16, 32, 64]
  image_size: 32 # raise it for fine detail, and add a width for each doubling
  flip: true # false if a mirrored image could belong to another class
data:
  class_path: np_lightning.vision.folder.ImageFolderDataModule
  init_args:
    held_out: [0.3, 0.3] # shares of the protected images and of the others; equal for rule: audited
    split_method: random # a coin for each image or group, which the proofs cover; or chronological
calibration:
  alpha: 0.1
  delta: 0.1
  # 1 and 0 are safe only if wrong labels depend on the class alone. People mislabel the hard images, so
  # for their labels follow up with: np-lightning audit CHECKPOINT --rule weighted --budget 500 --out audit.csv
  m0: 1.0
  m1: 0.0
  rule: exact
