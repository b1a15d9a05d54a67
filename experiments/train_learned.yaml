# Makes checkpoints/learned.pt. The paper's size (M=80, K=40) is outside this range on purpose.
model: learned
objective: sum-se
aps: [2, 4, 8, 16, 32, 64]
ues: [4, 8, 12, 20, 32]
antennas: [1, 2, 4, 6]
pilots: [1, 2, 4, 10]
steps: 6000
realizations: 256
validation_setups: 30
validate_every: 500
baselines: [l-mmse, gsli-mmse, fixed-alpha, team-mmse]
