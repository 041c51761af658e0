# @package _global_
# The best constants with the start, the depth and the unmixing step of "unrolled".
defaults:
  - override /model: random
  - override /arm: constant

command: train
name: constant_unmixing
out: runs/constant_unmixing
arm:
  learn: [damping, signal_step, angle_step, start_noise, start_variance, unmixing]
model:
  unmixing: 1.0
trainer:
  max_steps: 40
  val_check_interval: 40
