# Makes checkpoints/learned-robust.pt. One step in twelve has no impairment, and half have both.
model: learned-robust
objective: sum-se
scenario: urban-micro
clustering: all
spatial_correlation: false
estimator: perfect
realizations: 4
batch: 12
aps: [4, 8, 16, 32]
ues: [4, 8, 16]
antennas: [1, 2, 4]
sweep:
  ageing: [0.7, 0.9, 0.98, 1]
  ap-phase-error: [0, 10, 25]
  ap-power: [0.02, 0.2, 2]
  area: [250, 500]
steps: 4500
learning_rate: 0.005
validation_setups: 64
validate_every: 1000
baselines: [wmmse, robust-wmmse(iterations=2), robust-wmmse]
