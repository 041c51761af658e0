# @package _global_
# BlindReceiver with each flaw of channel=radio on its own.
defaults:
  - /shared/radios
  - override /methods: none

command: experiment
sweep:
  impairments:
    frequency_offset_turns: [1]
    phase_noise_deg: [20]
    noise_spread_db: [15]
    dc_db: [0]
    interferer_db: [0]
    clipping_std: [2]
