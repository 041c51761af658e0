# TR 38.901, with the sionna extra.
_target_: torchbcse.SionnaChannel
scenario: uma # uma, umi or rma
carrier: 3.5e9
pool: 2048 # users, from whom each block takes its own
seed: 0 # of the pool
