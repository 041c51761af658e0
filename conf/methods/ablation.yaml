# The arms that need no training. `checkpoints` adds the trained ones.
known_channel: {_target_: torchbcse.baselines.KnownChannel, given: [h, noise_var]}
start_only: {_target_: torchbcse.baselines.StartOnly}
start_only_searched: {_target_: torchbcse.baselines.StartOnly, start: searched}
paper_full_random: {_target_: torchbcse.AEMMP}
paper_full_spectral: {_target_: torchbcse.AEMMP, start: spectral}
paper_short_random: {_target_: torchbcse.AEMMP, em_rounds: 15, amp_layers: 8}
paper_short_spectral: {_target_: torchbcse.AEMMP, start: spectral, em_rounds: 15, amp_layers: 8}
learned: {_target_: torchbcse.AEMMP.pretrained, name: searched}
learned_random: {_target_: torchbcse.AEMMP.pretrained, name: random}
flattened_searched: {_target_: torchbcse.AEMMP.pretrained, name: searched, flatten: true}
flattened_random: {_target_: torchbcse.AEMMP.pretrained, name: random, flatten: true}
unrolled: {_target_: torchbcse.AEMMP.pretrained, name: unrolled}
unrolled_untrained: {_target_: torchbcse.AEMMP.pretrained, name: unrolled, untrained: true}
refined: {_target_: torchbcse.AEMMP.pretrained, name: refined}
refined_untrained: {_target_: torchbcse.AEMMP.pretrained, name: refined, untrained: true}

# Three kinds of damping from the random start, at each depth. paper_short has 120 layers, and paper_full 4,500.
paper_30: {_target_: torchbcse.AEMMP, amp_layers: 2}
paper_60: {_target_: torchbcse.AEMMP, amp_layers: 4}
paper_240: {_target_: torchbcse.AEMMP, amp_layers: 16}
paper_480: {_target_: torchbcse.AEMMP, amp_layers: 32}
paper_960: {_target_: torchbcse.AEMMP, amp_layers: 64}
tuned_30: {_target_: torchbcse.AEMMP.pretrained, name: tuned_30}
tuned_60: {_target_: torchbcse.AEMMP.pretrained, name: tuned_60}
tuned_120: {_target_: torchbcse.AEMMP.pretrained, name: tuned_120}
tuned_240: {_target_: torchbcse.AEMMP.pretrained, name: tuned_240}
tuned_480: {_target_: torchbcse.AEMMP.pretrained, name: tuned_480}
tuned_960: {_target_: torchbcse.AEMMP.pretrained, name: tuned_960}
tuned_4500: {_target_: torchbcse.AEMMP.pretrained, name: tuned_4500}
learned_damping_30: {_target_: torchbcse.AEMMP.pretrained, name: learned_damping_30}
learned_damping_60: {_target_: torchbcse.AEMMP.pretrained, name: learned_damping_60}
learned_damping_120: {_target_: torchbcse.AEMMP.pretrained, name: learned_damping_120}
learned_damping_240: {_target_: torchbcse.AEMMP.pretrained, name: learned_damping_240}
learned_damping_480: {like: learned_damping_240, stretch_to: 480}
learned_damping_960: {like: learned_damping_240, stretch_to: 960}
learned_damping_4500: {like: learned_damping_240, stretch_to: 4500}
