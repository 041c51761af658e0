# @package _global_
command: experiment
plot: rate
sizes: {quick: 1, paper: 100}
batch_size: 4
num_users: 40
block_length: 120
array:
  num_antennas: 640 # so L is 800
