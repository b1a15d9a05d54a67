# Makes checkpoints/learned-olp.pt. One block per setup, so that the objective is each block's worst UE.
model: learned-olp
objective: max-min
scenario: urban-los
shared_shadowing: false
estimator: perfect
realizations: 1
batch: 24
channel: rayleigh
aps: [6, 16, 24, 32, 40, 48, 64]
ues: [6, 9, 12, 16, 20]
antennas: [1, 2]
sweep:
  ap-power: [0.02, 0.2, 2]
  area: [250, 500, 1000]
  nlos-loss-slope-db: [30, 35, 38]
  shadowing-db: [4, 8, 12]
steps: 5000
learning_rate: 0.004
validation_setups: 192
validate_every: 1000
baselines: [rzf, "olp(iterations=5, tolerance=0)", olp]
