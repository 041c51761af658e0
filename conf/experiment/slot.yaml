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
  snr_db: [-10, -9, -8.5, -8, -7.5, -7, -6, -5, -4, -2, 0, 2, 6]
methods:
  known_feedback: {between_db: [-20, -5]}
  lmmse2_feedback: {between_db: [-9, -2]}
  lmmse1_feedback: {between_db: [-9, -2]}
  sionna: {between_db: [-4, 40]}
