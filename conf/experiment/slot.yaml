# @package _global_
# The main slot, with every rival. The dearest skip the SNRs at which they lose all or nothing.
defaults:
  - /shared/slot
  - override /array: dual_panel
  - override /channel: slot
  - override /methods: slot_rivals

command: experiment
show: [goodput]
sweep:
  snr_db: [-11, -10, -9.5, -9, -8.5, -8, -7, -6, -4, -2, 0, 4]
methods:
  known_feedback: {between_db: [-20, -8]}
  lmmse2_feedback: {between_db: [-10, -4]}
  lmmse1_feedback: {between_db: [-10, -4]}
  sionna: {between_db: [-4, 40]}
