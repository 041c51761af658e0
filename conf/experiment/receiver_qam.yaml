# @package _global_
# BlindReceiver against the known channel and the semi-blind rival, on the channels in channel.path.
defaults:
  - override /channel: file
  - override /methods: none

command: experiment
seed: 2024 # one that no tuning used
trials: 200
batch_size: 200
plot: errors
show: [good, ok, bad_among_ok, ok_among_good, wrong_bits_among_ok, predicted_wrong_bits_among_ok, goodput, users_right]
constellation: 16qam
array:
  sign: 1 # Sionna's
channel:
  normalize: false # the sets have unit power already
sweep:
  snr_db: [10, 20]
methods:
  known_channel: {_target_: torchbcse.baselines.KnownChannel, given: [h, noise_var]}
  receiver: {_target_: torchbcse.BlindReceiver}
  labelled: {_target_: torchbcse.BlindReceiver, labels: true}
  counting: {_target_: torchbcse.BlindReceiver, num_users: null}
  semi_blind: {_target_: torchbcse.baselines.SemiBlind}
