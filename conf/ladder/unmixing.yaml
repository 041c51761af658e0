# @package _global_
# The unmixing step, with a size for each round.
defaults:
  - override /model: continued

name: plus_unmixing
model:
  path: ${out}/plus_steps/seed${seed}/schedule.json
  backprop_rounds: 9
  detach_every: 3
  unmixing: 1.0
arm:
  learn: [unmixing]
