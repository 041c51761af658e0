# @package _global_
defaults:
  - override /channel: known_grid

command: experiment
methods:
  refined: {tune_angles: false, given: [grid]}
  learned: {tune_angles: false, given: [grid]}
  aemmp: {tune_angles: false, given: [grid]}
  aemmp_iid: {tune_angles: false, given: [grid]}
