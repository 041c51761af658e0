# @package _global_
# The scenario that every radios* overlay starts from.
seed: 2024 # one that no tuning used
num_users: 4
constellation: 16qam
array:
  num_antennas: 32
sweep:
  snr_db: [20]
plot: trust
show: [good_and_ok, wrong_and_ok, good, ok]
sizes: {quick: 8, paper: 200}
methods:
  receiver: {_target_: torchbcse.BlindReceiver}
