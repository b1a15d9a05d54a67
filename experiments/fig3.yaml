# The paper's Fig. 3: mean downlink SE. The paper gives no range.
antennas: [2, 4, 6]
schemes: [l-mmse, gsli-mmse]
link: downlink
