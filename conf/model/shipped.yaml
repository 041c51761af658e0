# Train a shipped model further. Other keys replace its arguments.
_target_: torchbcse.AEMMP.pretrained
name: refined
backprop_rounds: 9
detach_every: 3
backprop_prior: false
