# @package _global_
# Our damping rule.
defaults:
  - override /model: continued

name: plus_rule
model:
  path: ${out}/plus_prior/seed${seed}/schedule.json
  backprop_rounds: 9
  detach_every: 3
  damping: {_target_: torchbcse.LearnedDamping}
arm:
  learn: []
data:
  batch_size: 8
optimizer:
  network_lr: 0.006
  half_life: 60
trainer:
  max_steps: 60
  val_check_interval: 60
