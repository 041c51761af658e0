# @package _global_
# One user of another cell, as strong as ours. The known channel includes its channel.
defaults:
  - /shared/slot
  - override /array: dual_panel
  - override /channel: slot
  - override /methods: slot

command: experiment
slot:
  interferer_db: [0]
sweep:
  snr_db: [-10, -9, -8, -7, -6, -4, 6]
