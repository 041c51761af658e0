# @package _global_
# Step sizes for each round.
defaults:
  - override /model: continued

name: plus_steps
model:
  path: ${out}/plus_damping/seed${seed}/schedule.json
arm:
  learn: [signal_step, angle_step, noise_gain]
