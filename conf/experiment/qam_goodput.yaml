# @package _global_
defaults:
  - override /methods: qam

command: experiment
plot: goodput
constellation: 16qam
sweep:
  snr_db: [15]
  block_length: [16, 32, 64, 128]
