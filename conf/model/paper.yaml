# Paper damping. These are the values that a search starts from.
_target_: torchbcse.AEMMP
start: random
em_rounds: 15
amp_layers: 8
schedule:
  _target_: torchbcse.AdaptiveDamping
  minimum: 0.4
  maximum: 0.47
reading:
  _target_: torchbcse.Reading
  start_noise: 0.3
