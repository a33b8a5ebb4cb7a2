# Simulation 2 with noise levels from Liu and Tao's estimator.
protocol: rules
distributions: {circles: logistic}
test_per_class: 20000
sizes: [200, 500, 1000, 2000]
noise: [[0.95, 0.05], [0.9, 0.1]]
targets: [[0.05, 0.05], [0.1, 0.1]] # alpha, delta
claims: [liu-tao]
rules: [umbrella, exact]
original: false
# A second form of the estimator. It was found after seeing the paper's figures.
default_kliep: true
