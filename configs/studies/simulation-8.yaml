# Simulation 1 with noise levels drawn around the true ones, with variance 1 / N.
protocol: rules
distributions: {gaussian: lda}
test_per_class: 20000
sizes: [200, 500, 1000, 2000]
noise: [[0.95, 0.05]]
targets: [[0.1, 0.1]] # alpha, delta
claims: [unbiased]
original: false
