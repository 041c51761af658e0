# @package _global_
# A damping for each layer.
defaults:
  - override /model: continued

name: plus_damping
model:
  path: ${out}/constants/seed${seed}/schedule.json
arm:
  learn: [damping]
