# The CIFAR-10 protocol with the recipe for the lowest type II error.
protocol: cifar10
needs: a folder with CIFAR-10
recipe: ../cifar10_tuned.yaml
draws: 200 # fresh calibration sets per training
