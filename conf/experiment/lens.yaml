# @package _global_
defaults:
  - override /array: lens

command: experiment
