# @package _global_
# What AEMMP.pretrained(name="refined") loads. It needs the sionna extra.
defaults:
  - override /model: refined
  - override /arm: full
  - override /data: mix

command: train
name: refined
seed: 10
data:
  snr_db: [10.0, 45.0]
  validation_blocks: 130
optimizer:
  lr: 0.03
  network_lr: 0.006
  half_life: 225
trainer:
  max_steps: 900
  val_check_interval: 150
