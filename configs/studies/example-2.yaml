# The score is the feature itself, N(0, 1) against N(2, 1).
protocol: identity-score
sizes: [200, 500, 1000, 2000]
noise: [[0.85, 0.15]]
targets: [[0.05, 0.05]] # alpha, delta
