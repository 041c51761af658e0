# The paper's channel, through radios with six flaws at once.
defaults:
  - clustered
  - _self_

impairments:
  frequency_offset_turns: 1
  phase_noise_deg: 20
  noise_spread_db: 15
  dc_db: 0
  interferer_db: 0
  clipping_std: 2
