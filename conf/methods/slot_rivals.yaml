defaults:
  - slot
  - _self_

ofdm_alone: {_target_: torchbcse.OFDMReceiver}
lmmse2_feedback: {_target_: torchbcse.baselines.EnsembleLMMSE, given: [covariances, noise_var], pilots: dmrs2, feedback: true}
lmmse2: {_target_: torchbcse.baselines.EnsembleLMMSE, given: [covariances, noise_var], pilots: dmrs2}
lmmse1_feedback: {_target_: torchbcse.baselines.EnsembleLMMSE, given: [covariances, noise_var], pilots: dmrs1, feedback: true}
lmmse1: {_target_: torchbcse.baselines.EnsembleLMMSE, given: [covariances, noise_var], pilots: dmrs1}
sionna: {_target_: sionna.phy.nr.PUSCHReceiver, given: [noise_var], pilots: dmrs2}
