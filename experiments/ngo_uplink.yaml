# The uplink CDFs of Ngo et al. 2017: cell-free against small cells. Add --shadowing correlated for the other case.
scenario: three-slope
schemes: [mr, small-cell]
link: uplink
uplink_power: [full, max-min]
reference: small-cell
setups: 200
