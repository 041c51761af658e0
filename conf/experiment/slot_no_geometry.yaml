# @package _global_
# array=None, on standard DMRS.
defaults:
  - /shared/slot
  - override /array: dual_panel
  - override /channel: slot
  - override /methods: slot

command: experiment
sweep:
  snr_db: [-11, -10, -9, -8, -7, -4, 6]
methods:
  ofdm: {array: null, pilots: dmrs2}
  known: {pilots: dmrs2}
  known_feedback: {pilots: dmrs2}
