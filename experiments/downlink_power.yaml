# The paper's downlink comparison with optimised coefficients. Override --downlink-power for the other policies.
antennas: [4, 6]
schemes: [l-mmse, gsli-mmse]
channel: rician-fixed
link: downlink
downlink_power: sum-se
setups: 20
