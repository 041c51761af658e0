# The arguments of torchbcse.Impairments, whose docstring explains each. Null keeps the default, which is off.
frequency_offset_turns: null
phase_noise_deg: null
gain_spread_db: null
phase_error_deg: null
noise_spread_db: null
dc_db: null
interferer_db: null
interferers: null # 1 by default
clipping_std: null
dropped_share: null
impulse_share: null
impulse_db: null # 20 by default
