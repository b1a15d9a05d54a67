# Makes checkpoints/learned-wmmse-stage1.pt. About a third of the sizes have more UEs than antennas.
model: learned-wmmse
objective: sum-se
scenario: urban-los
shared_shadowing: false
estimator: perfect
realizations: 1
batch: 24
aps: [3, 4, 6, 8, 12, 16, 32]
ues: [4, 8, 12, 16, 24]
antennas: [1, 2, 3]
sweep:
  ap-power: [0.02, 0.2, 2]
  area: [250, 500, 1000]
  shadowing-db: [3, 8]
steps: 4000
learning_rate: 0.004
validation_setups: 192
validate_every: 1000
baselines: [rzf, wmmse(iterations=5), wmmse]
