format: 1
scenario: paper
aps: [3, 5]
ues: [3]
antennas: [2]
pilots: [2]
channel: [rician-random, rayleigh]
estimator: mmse
decoding: lsfd
seed: 0
dtype: complex64
schemes: [c-mmse, learned, team-mmse]
link: [uplink, downlink]
bound: uatf
uplink_power: full
setups: 3
realizations: 40
