# @package _global_
# The strength at which each impairment, on its own, breaks BlindReceiver.
defaults:
  - /shared/radios
  - override /methods: none

command: experiment
sizes: {quick: 4, paper: 50}
sweep:
  impairments:
    frequency_offset_turns: [0, 1, 2, 4, 8]
    phase_noise_deg: [20, 40, 60, 80, 120]
    gain_spread_db: [10, 20, 40, 60]
    phase_error_deg: [30, 90, 180]
    noise_spread_db: [15, 30, 45, 60]
    dc_db: [-20, 0, 20, 40, 60]
    interferer_db: [-20, -10, 0, 10, 20, 30]
    clipping_std: [0.5, 1, 1.5, 2]
    dropped_share: [0.002, 0.01, 0.02, 0.05]
    impulse_share: [0.002, 0.01, 0.02, 0.05]
