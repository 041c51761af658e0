# @package _global_
# Our network prior.
defaults:
  - override /model: continued

name: plus_prior
model:
  path: ${out}/plus_unmixing/seed${seed}/schedule.json
  backprop_rounds: 9
  detach_every: 3
  prior: {_target_: torchbcse.LearnedPrior}
arm:
  learn: []
data:
  batch_size: 8
optimizer:
  network_lr: 0.006
  half_life: 60
trainer:
  max_steps: 100
  val_check_interval: 100
