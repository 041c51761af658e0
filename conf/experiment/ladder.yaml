# @package _global_
# train --multirun experiment=ladder seed=0,1,2 ladder=constants,damping,steps,unmixing,prior,rule
command: train
out: runs/ladder
data:
  validation_blocks: 32
trainer:
  max_steps: 40
  val_check_interval: 40
hydra:
  sweep:
    subdir: ${name}/seed${seed}
