# @package _global_
# The networks, the unmixing step and the schedules. The angle step would double the cost of a gradient.
arm:
  name: full
  learn: [damping, signal_step, unmixing, networks]
data:
  batch_size: 8
