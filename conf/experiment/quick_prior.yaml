# @package _global_
# The design of "unrolled" on one scenario: a gain within five minutes on two cores.
defaults:
  - override /model: unrolled
  - override /arm: full

command: train
name: mine
optimizer:
  lr: 0.03
  network_lr: 0.006
  half_life: 60
trainer:
  max_steps: 100
  val_check_interval: 50
