# Train a saved model further. Other keys replace its arguments: +model.unmixing=1.0
_target_: torchbcse.AEMMP.load
path: ???
backprop_rounds: null
detach_every: null
backprop_prior: false
