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
revision_lr: 0.0001
weight_decay: 0.0001
