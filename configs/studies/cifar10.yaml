# The paper's CIFAR-10 protocol; each repetition trains a CNN.
protocol: cifar10
needs: a folder with CIFAR-10
recipe: ../cifar10.yaml
draws: 200 # fresh calibration sets per training
