# @package _global_
# Exact mode in the fused kernel and in torch, on the same blocks.
defaults:
  - override /methods: none

command: experiment
batch_size: 50
sweep:
  snr_db: [30]
methods:
  aemmp: {_target_: torchbcse.AEMMP}
  aemmp_torch: {_target_: torchbcse.AEMMP, kernel: torch}
