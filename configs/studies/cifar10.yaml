# The paper's CIFAR-10 protocol; each repetition trains a CNN.
protocol: cifar10
needs: a folder with CIFAR-10
recipe: ../cifar10.yaml
set: [recipe.model.flip_average=false] # one plain pass per image
draws: 200 # fresh calibration sets per training
