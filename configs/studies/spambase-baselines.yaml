# Loss correction and T-revision on Spambase.
protocol: baselines
needs: the path of UCI's spambase.data
train_share: 0.2
models: [mlp]
noise: [[0.95, 0.05]]
targets: [[0.1, 0.1]] # alpha, delta
hidden: 32
steps: 200
batch_size: 128
lr: 0.01
weight_decay: 0.0001
t_revision: # Xia et al.'s settings for MNIST
  noisy_epochs: 20
  reweighted_epochs: [40, 40, 20] # each part at a tenth of the learning rate before
  revision_epochs: 200
  revision_lr: 5.0e-7
