# The searched start, with the unmixing step and our network prior.
defaults:
  - searched
  - _self_

unmixing: 0.7
prior:
  _target_: torchbcse.LearnedPrior
backprop_rounds: 12
detach_every: 3
schedule:
  max_damping: 0.55
