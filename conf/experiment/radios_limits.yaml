# @package _global_
# The strength at which each impairment, on its own, breaks BlindReceiver.
defaults:
  - /shared/radios
  - override /methods: none

command: experiment
sizes: {quick: 4, paper: 50}
sweep:
  impairments:
    frequency_offset_turns: [1, 4, 11, 16]
    phase_noise_deg: [20, 40, 60, 90]
    gain_spread_db: [20, 40, 60, 90]
    phase_error_deg: [60, 180]
    noise_spread_db: [15, 30, 60, 90]
    dc_db: [-20, 0, 30, 60, 90, 120]
    interferer_db: [-20, 0, 20, 40, 60, 80]
    clipping_std: [0.4, 0.8, 1.2, 2]
    dropped_share: [0.002, 0.01, 0.05]
    impulse_share: [0.002, 0.01, 0.05]
