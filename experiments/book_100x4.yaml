# The book's uplink CDFs for 100 APs with 4 antennas each, under its user-centric clusters.
# Add --decoding lsfd for optimal LSFD, or --clusters false for the networks where every AP serves every UE.
scenario: urban-micro
aps: 100
antennas: 4
ues: 40
schemes: [c-mmse, p-mmse, p-rzf, c-mr, l-mmse, lp-mmse, mr]
bound: instantaneous
decoding: near-lsfd
link: uplink
setups: 20
realizations: 500
