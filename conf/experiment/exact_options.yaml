# @package _global_
# What the Markov support and the angle tuning each give exact mode.
defaults:
  - override /methods: none

command: experiment
sweep:
  snr_db: [30]
methods:
  aemmp: {_target_: torchbcse.AEMMP}
  aemmp_iid: {_target_: torchbcse.AEMMP, support: iid}
  untuned: {_target_: torchbcse.AEMMP, tune_angles: false}
