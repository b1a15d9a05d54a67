# Makes checkpoints/learned-wmmse.pt from the result of train_learned_wmmse_stage1.yaml. Run it from the project's root.
# This stage adds small clusters at high SNR. Without the lowest power, the model gets worse far below the noise.
model: checkpoints/learned-wmmse-stage1.pt
objective: sum-se
scenario: urban-micro
spatial_correlation: false
pilots: 1
clustering: [all, strongest(n=3), strongest(n=5)]
estimator: perfect
realizations: 1
batch: 10
aps: [2, 12, 16, 20]
ues: [8, 16, 20]
antennas: [1, 2]
sweep:
  ap-power: [0.00005, 0.2, 10, 40]
  area: [400, 700]
steps: 1008
seed: 1
learning_rate: 0.0015
validation_setups: 12
validate_every: 252
baselines: [wmmse(iterations=5)]
