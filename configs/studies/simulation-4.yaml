# Simulation 1 with the noise overstated, known and understated.
protocol: rules
distributions: {gaussian: lda}
test_per_class: 20000
sizes: [200, 500, 1000, 2000]
noise: [[0.95, 0.05]]
targets: [[0.1, 0.1]] # alpha, delta
claims: ["0.93/0.07", "true", "0.97/0.03"] # the m0/m1 that the rules are told
