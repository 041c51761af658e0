# Blind methods send ID labels, so that their users are told apart without the truth.
known_channel: {_target_: torchbcse.baselines.KnownChannel, given: [h, noise_var]}
receiver: {_target_: torchbcse.BlindReceiver, labels: true}
refined: {_target_: torchbcse.AEMMP.pretrained, name: refined, labels: true}
learned: {_target_: torchbcse.AEMMP.pretrained, name: searched, labels: true}
aemmp: {_target_: torchbcse.AEMMP, labels: true}
aemmp_iid: {_target_: torchbcse.AEMMP, support: iid, labels: true}
bigamp: {_target_: torchbcse.baselines.BiGAMP, labels: true}
pro_bigamp: {_target_: torchbcse.baselines.ProBiGAMP, labels: true}
pro_bigamp_taper: {_target_: torchbcse.baselines.ProBiGAMP, taper: true, labels: true}
sub_cs: {_target_: torchbcse.baselines.SubCS, labels: true}
l3: {_target_: torchbcse.baselines.L3Norm, labels: true}
sbl: {_target_: torchbcse.baselines.OffGridSBL}
pilot_ls: {_target_: torchbcse.baselines.PilotLS}
semi_blind: {_target_: torchbcse.baselines.SemiBlind}
