defaults:
  - shared/scenario
  - shared/run
  - _self_
  - array: ula
  - channel: clustered
  - methods: ablation
  - model@methods.initial_random: random # what training starts from
  - model@methods.initial_spectral: spectral
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

command: ablate
name: ablation
out: runs/${name}
trials: 25
checkpoints: [] # files, patterns, or folders of training runs
model: {} # your own classes in them, named as in training: +model.prior._target_=my_module.MyPrior

sweep:
  snr_db: [10, 20, 30, 40]

# Pairs [method, against]; those with an absent arm are passed over.
comparisons:
  - [unrolled, paper_full_random]
  - [unrolled, constant_unmixing]
  - [unrolled, tuned_120]
  - [unrolled, unrolled_untrained]
  - [refined, start_only_searched]
  - [refined, learned]
  - [refined, paper_full_random]
  - [refined, refined_untrained]
  - [refined, unrolled]
  - [constants, tuned_120]
  - [plus_damping, constants]
  - [plus_steps, plus_damping]
  - [plus_unmixing, plus_steps]
  - [plus_prior, plus_unmixing]
  - [plus_rule, plus_prior]
  - [start_only_searched, paper_full_random]
  - [unrolled_untrained, initial_random]
  - [learned, paper_full_random]
  - [learned, paper_full_spectral]
  - [learned, start_only_searched]
  - [learned, flattened_searched]
  - [learned_random, paper_short_random]
  - [learned_random, flattened_random]
  - [learned_random, constant_random]
  - [all_random, paper_short_random]
  - [all_random, constant_random]
  - [all_random, initial_random]
  - [constant_random, initial_random]
  - [damping_random, constant_random]
  - [steps_random, constant_random]
  - [all_spectral, paper_short_spectral]
  - [all_spectral, start_only]
  - [all_spectral, constant_spectral]
  - [all_spectral, initial_spectral]
  - [damping_spectral, constant_spectral]
  - [steps_spectral, constant_spectral]

hydra:
  help:
    template: |
      Compare learned, constant and paper damping on the same blocks. Arguments are Hydra overrides.

      Examples:
        torchbcse ablate
        torchbcse ablate trials=200 'checkpoints=[runs/arms]'
        torchbcse ablate array=lens 'only=[learned,paper_full_random]' out=runs/lens_ablation

      Groups:
      $APP_CONFIG_GROUPS
      Settings:
      $CONFIG
      Hydra's own flags: --hydra-help
