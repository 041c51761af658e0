# @package _global_
# BlindReceiver against exact mode, with Gaussian symbols on the channels in channel.path.
defaults:
  - override /channel: file
  - override /methods: none

command: experiment
seed: 2024 # one that no tuning used
trials: 200
batch_size: 200
show: [ok, bad_among_ok, ok_among_good]
array:
  sign: 1 # Sionna's
channel:
  normalize: false # the sets have unit power already
sweep:
  snr_db: [30]
methods:
  receiver: {_target_: torchbcse.BlindReceiver}
  labelled: {_target_: torchbcse.BlindReceiver, labels: true}
  aemmp: {_target_: torchbcse.AEMMP}
