# @package _global_
# BlindReceiver against the bound, with Gaussian symbols on the paper's channels.
defaults:
  - override /methods: none

command: experiment
seed: 2024 # one that no tuning used
trials: 200
batch_size: 200
show: [bound, predicted_less_true, ok, bad_among_ok, ok_among_good]
sweep:
  snr_db: [10, 20, 30, 40]
methods:
  receiver: {_target_: torchbcse.BlindReceiver}
