# The arms that need no training. `checkpoints` adds the trained ones.
known_channel: {_target_: torchbcse.baselines.KnownChannel, given: [h, noise_var]}
start_only: {_target_: torchbcse.baselines.StartOnly}
start_only_searched: {_target_: torchbcse.baselines.StartOnly, start: searched}
paper_full_random: {_target_: torchbcse.AEMMP}
paper_full_spectral: {_target_: torchbcse.AEMMP, start: spectral}
paper_short_random: {_target_: torchbcse.AEMMP, em_rounds: 15, amp_layers: 8}
paper_short_spectral: {_target_: torchbcse.AEMMP, start: spectral, em_rounds: 15, amp_layers: 8}
learned: {_target_: torchbcse.AEMMP.pretrained}
learned_random: {_target_: torchbcse.AEMMP.pretrained, name: random}
flattened_searched: {_target_: torchbcse.AEMMP.pretrained, flatten: true}
flattened_random: {_target_: torchbcse.AEMMP.pretrained, name: random, flatten: true}
unrolled: {_target_: torchbcse.AEMMP.pretrained, name: unrolled}
unrolled_untrained: {_target_: torchbcse.AEMMP.pretrained, name: unrolled, untrained: true}
