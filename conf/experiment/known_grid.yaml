# @package _global_
defaults:
  - override /channel: known_grid

command: experiment
methods:
  learned: {tune_angles: false, given: [grid]}
  aemmp: {tune_angles: false, given: [grid]}
  aemmp_iid: {tune_angles: false, given: [grid]}
