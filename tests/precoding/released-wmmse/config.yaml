format: 1
scenario: urban-micro
aps: [2]
ues: [8]
antennas: [2]
pilots: [8]
clustering: all
estimator: perfect
decoding: lsfd
seed: 0
dtype: complex64
schemes: [wmmse]
link: [uplink, downlink]
bound: uatf
uplink_power: full
setups: 4
realizations: 4
area: 150.0
