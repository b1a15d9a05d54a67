# The paper's downlink comparison under four power policies.
antennas: [4, 6]
schemes: [l-mmse, gsli-mmse]
channel: rician-fixed
link: downlink
downlink_power: [proportional, duality, max-min, sum-se]
setups: 20
