# Makes checkpoints/learned-power.pt.
model: learned-power
objective: max-min
combiner: l-mmse
aps: [20, 40, 60, 80]
ues: [10, 20, 30, 40]
antennas: [2, 4, 6]
pilots: [1, 2, 5]
steps: 2400
realizations: 192
validation_setups: 18
validate_every: 200
