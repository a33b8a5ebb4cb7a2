# Simulations 1 to 3 with and without a small slack, on the same draws.
protocol: rules
distributions: {gaussian: lda, circles: logistic, t: lda}
test_per_class: 20000
sizes: [200, 500, 1000, 2000]
noise: [[0.95, 0.05], [0.9, 0.1]]
targets: [[0.05, 0.05], [0.1, 0.1]] # alpha, delta
epsilons: [0.0, 0.0001]
original: false
