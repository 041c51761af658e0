# @package _global_
defaults:
  - impairments@channel.impairments
  - _self_

seed: 0
num_users: 8
block_length: 100

hydra:
  output_subdir: null # each command saves its own settings, after checking that they replace nothing
  job:
    chdir: false
