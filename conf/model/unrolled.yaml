# The paper's random start, with the unmixing step and our network prior.
defaults:
  - random
  - _self_

unmixing: 1.0
prior:
  _target_: torchbcse.LearnedPrior
backprop_rounds: 9 # the first rounds are chaotic, and their gradient is noise
detach_every: 3
backprop_prior: false
schedule:
  max_damping: 0.55
