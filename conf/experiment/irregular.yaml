# @package _global_
defaults:
  - override /array: irregular

command: experiment
