# Four models on Spambase, with the noise overstated, known and understated.
protocol: rules
needs: the path of UCI's spambase.data
train_share: 0.2
models: [penalized-logistic, lda, svm, random-forest]
lasso: true # the penalty of penalized-logistic, as in nproc; otherwise a fixed L2 one
noise: [[0.95, 0.05]]
targets: [[0.1, 0.1]] # alpha, delta
claims: ["0.93/0.07", "true", "0.97/0.03"] # the m0/m1 that the rules are told
