# Each entry is called with array=, num_users= and, for QAM, constellation=. Null leaves one out.
# `given` names truths that the call gets as keywords: grid, noise_var, h.
known_channel: {_target_: torchbcse.baselines.KnownChannel, given: [h, noise_var]}
receiver: {_target_: torchbcse.BlindReceiver}
refined: {_target_: torchbcse.AEMMP.pretrained, name: refined}
learned: {_target_: torchbcse.AEMMP.pretrained, name: searched}
aemmp: {_target_: torchbcse.AEMMP}
aemmp_iid: {_target_: torchbcse.AEMMP, support: iid}
bigamp: {_target_: torchbcse.baselines.BiGAMP}
pro_bigamp: {_target_: torchbcse.baselines.ProBiGAMP}
pro_bigamp_taper: {_target_: torchbcse.baselines.ProBiGAMP, taper: true}
sub_cs: {_target_: torchbcse.baselines.SubCS}
l3: {_target_: torchbcse.baselines.L3Norm}
sbl: {_target_: torchbcse.baselines.OffGridSBL}
pilot_ls: {_target_: torchbcse.baselines.PilotLS}
