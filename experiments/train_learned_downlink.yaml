# Makes checkpoints/learned-downlink.pt. The paper's size (M=100, K=40) is outside this range on purpose.
model: learned-downlink
objective: max-min
scenario: three-slope
pilot_assignment: random
aps: [8, 16, 32, 48, 80]
ues: [4, 8, 16, 24, 32]
antennas: [1, 2, 4]
pilots: [2, 5, 10, 20]
sweep:
  area: [400, 1000, 1500]
  shadowing-db: [4, 8, 10]
batch: 8
steps: 3000
validation_setups: 96
validate_every: 500
baselines: [estimate, "max-min(iterations=3)", max-min]
