# @package _global_
# The first rung of experiment=ladder. Each later one goes on from the one before, and changes one thing.
defaults:
  - override /model: random
  - override /arm: constant

name: constants
