# @package _global_
# The main slot in an urban microcell.
defaults:
  - slot
  - _self_

command: experiment
channel:
  scenario: umi
sweep:
  snr_db: [-11, -10, -9.5, -9, -8.5, -8, -7, -6, -4, -2, 0, 4]
methods:
  known_feedback: {between_db: [-20, -7]}
  lmmse2_feedback: {between_db: [-10, -4]}
  lmmse1_feedback: {between_db: [-10, -4]}
  sionna: {between_db: [-6, 40]}
