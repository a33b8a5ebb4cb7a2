# Every rule on crowd workers' labels; each repetition trains a CNN per label set.
protocol: cifar10n
needs: a folder of CIFAR-10 images, with cifar10n.csv in it, beside it or given by --labels
recipe: ../cifar10.yaml
set: [recipe.model.flip_average=false] # one plain pass per image
label_sets: [aggregate, random1, worst]
train_share: 0.114 # 5,700 images, as many as the paper trains on
held_out: 6300
audit_budget: 500
draws: 300 # calibration sets per training
other_budgets: [250, 1000, 2000] # for "audited" and "weighted", on every third draw
