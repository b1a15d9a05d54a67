format: 1
scenario: paper
aps: [2]
ues: [2]
antennas: [1]
sweep:
  ue_power: [0.1, 1.0]
channel: [rayleigh]
estimator: mmse
decoding: lsfd
seed: 0
dtype: complex64
schemes: [mr, rzf]
link: [uplink, downlink]
bound: uatf
uplink_power: full
setups: 2
realizations: 8
