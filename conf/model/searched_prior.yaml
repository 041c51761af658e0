# The searched start, with the unmixing step and our network prior, all untrained.
defaults:
  - searched
  - _self_

unmixing: 1.0
prior:
  _target_: torchbcse.LearnedPrior
backprop_rounds: 9
detach_every: 3
backprop_prior: false
