# @package _global_
# How often BlindReceiver finds the number of users.
defaults:
  - override /methods: none

command: experiment
seed: 2024 # one that no tuning used
trials: 50
batch_size: 200
show: [users_right]
sweep:
  snr_db: [10]
  num_users: [1, 4, 8, 12]
methods:
  counting: {_target_: torchbcse.BlindReceiver, num_users: null}
