# @package _global_
defaults:
  - override /array: lens

command: experiment
plot: phase
sizes: {quick: 1, paper: 1000}
batch_size: 16
sweep:
  snr_db: [50]
  num_antennas: [32, 56, 80, 104, 128]
  clusters: [1, 2, 3, 4, 5]
methods: # the paper keeps L at 160 for every N
  aemmp: {grid_size: 160}
  aemmp_iid: {grid_size: 160}
