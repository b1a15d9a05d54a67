# The paper's Fig. 2: sum uplink SE against the antennas per AP. The paper gives no range.
antennas: [1, 2, 3, 4, 5, 6]
link: uplink
