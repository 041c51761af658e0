# @package _global_
defaults:
  - override /array: ura

command: experiment
sizes: {quick: 2, paper: 100}
batch_size: 8
methods: # the paper's L; the learned model and BlindReceiver size their own grids
  aemmp: {grid_size: 160}
  aemmp_iid: {grid_size: 160}
  aemmp_default_grid: {_target_: torchbcse.AEMMP} # 160 points miss a fifth of this array's channel
