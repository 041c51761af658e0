# @package _global_
# Standard PUSCH: MCS 13, transport blocks, double-symbol DMRS of type 1.
defaults:
  - /shared/slot
  - override /array: dual_panel
  - override /channel: slot
  - override /methods: slot

command: experiment
slot:
  mcs: 13
against: [sionna_perfect, sionna]
sweep:
  snr_db: [-11, -10, -9, -8, -7, -4, -2, 0, 2]
methods:
  ofdm: {pilots: dmrs2}
  known: {pilots: dmrs2}
  known_feedback: {pilots: dmrs2, between_db: [-20, -8]}
  ofdm_alone: {_target_: torchbcse.OFDMReceiver, pilots: dmrs2, between_db: [-10, -7]}
  sionna_perfect:
    _target_: sionna.phy.nr.PUSCHReceiver
    channel_estimator: perfect
    given: [h, noise_var]
    pilots: dmrs2
    between_db: [-10, -7]
  sionna: {_target_: sionna.phy.nr.PUSCHReceiver, given: [noise_var], pilots: dmrs2, between_db: [-4, 40]}
