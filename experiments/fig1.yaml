# The paper's Fig. 1: mean uplink SE against the number of APs. The paper gives no range.
aps: [20, 40, 60, 80, 100]
channel: [rician-fixed, rician-random]
link: uplink
