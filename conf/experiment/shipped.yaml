# @package _global_
# What AEMMP.pretrained loads as "searched" and "random", with model=searched or model=random.
command: train
seed: 10
model:
  compile: true
trainer:
  max_steps: 80
  val_check_interval: 40
