# @package _global_
# BlindReceiver against the learned model where its least-squares channels would be noisy: 16QAM at a low SNR.
defaults:
  - override /methods: none

command: experiment
seed: 2024 # one that no tuning used
trials: 100
batch_size: 100
plot: errors
constellation: 16qam
sweep:
  snr_db: [0]
methods:
  known_channel: {_target_: torchbcse.baselines.KnownChannel, given: [h, noise_var]}
  receiver: {_target_: torchbcse.BlindReceiver, labels: true}
  learned: {_target_: torchbcse.AEMMP.pretrained, labels: true}
  semi_blind: {_target_: torchbcse.baselines.SemiBlind}
  semi_blind_denoised: {_target_: torchbcse.baselines.SemiBlind, denoise: true}
