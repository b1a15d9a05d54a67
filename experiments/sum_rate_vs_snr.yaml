# The usual figure of papers on unfolded WMMSE: one base station with i.i.d. channels.
# It is figures/downlink_sum_se_vs_snr in the run's folder.
scenario: iid
aps: 1
antennas: 4
ues: 4
schemes: [zf(power='equal'), rzf, classic-wmmse(iterations=3), wmmse, learned-wmmse]
reference: wmmse
sweep:
  snr: [-5, 0, 5, 10, 15, 20, 25, 30]
setups: 500
realizations: 1
