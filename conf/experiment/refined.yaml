# @package _global_
# What AEMMP.pretrained loads: the prior of experiment=unrolled, trained on behind the searched schedule.
defaults:
  - override /model: shipped
  - override /arm: full
  - override /data: mix

command: train
name: refined
out: runs/shipped
seed: 10
model:
  name: searched
  unmixing: 1.0
  prior:
    _target_: torchbcse.train.scenarios.stored_prior
    path: runs/shipped/unrolled/seed${seed}/schedule.json
arm:
  learn: [unmixing, networks]
data:
  snr_db: [10.0, 45.0]
  validation_blocks: 65
optimizer:
  lr: 0.03
  network_lr: 0.002
  half_life: 65
trainer:
  max_steps: 156
  val_check_interval: 156
hydra:
  sweep:
    subdir: ${name}/seed${seed}
