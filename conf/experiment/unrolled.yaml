# @package _global_
# What AEMMP.pretrained(name="unrolled") loads. It needs the sionna extra.
defaults:
  - override /model: unrolled
  - override /arm: full
  - override /data: mix

command: train
name: unrolled
out: runs/shipped
seed: 10
data:
  snr_db: [10.0, 45.0]
  validation_blocks: 130
optimizer:
  lr: 0.03
  network_lr: 0.006
  half_life: 200
trainer:
  max_steps: 650
  val_check_interval: 130
hydra:
  sweep:
    subdir: ${name}/seed${seed}
