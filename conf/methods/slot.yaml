# Ours, and the known channel. Pilots are sparse unless a method names its own.
ofdm: {_target_: torchbcse.OFDMReceiver, feedback: true}
known: {_target_: torchbcse.baselines.KnownChannelEP, given: [h, interferer_h, noise_var]}
known_feedback: {_target_: torchbcse.baselines.KnownChannelEP, given: [h, interferer_h, noise_var], feedback: true}
