# SE against UE power, for three schemes under two power policies.
scenario: urban-los
aps: 40
ues: 20
pilots: 4
channel: [rician-fixed, rayleigh]
link: uplink
schemes: [c-mmse, l-mmse, gsli-mmse]
uplink_power: [full, fractional]
sweep:
  ue-power: [-10 dBm, 0 dBm, 10 dBm, 20 dBm, 30 dBm]
setups: 20
realizations: 500
