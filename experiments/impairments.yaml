# GSLI-MMSE's gain over L-MMSE against each impairment, with team MMSE and C-MMSE beside it.
scenario: urban-los
aps: 40
ues: 20
channel: rician-fixed
link: uplink
schemes: [c-mmse, team-mmse, gsli-mmse, l-mmse]
setups: 20
one-at-a-time: true
sweep:
  los-phase-spread: [0, 10, 20, 25, 30, 35, 45, 60, 90]
  ageing: [1, 0.9, 0.7, 0.5, 0]
  ap-phase-error: [0, 10, 20, 30, 45, 60, 90]
  adc-bits: [1, 2, 3, 4, 6, 8]
