# @package _global_
defaults:
  - override /methods: qam

command: experiment
plot: errors
constellation: 16qam
sweep:
  snr_db: [0, 4, 8, 12]
