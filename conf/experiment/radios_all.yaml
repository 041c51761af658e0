# @package _global_
# BlindReceiver with all flaws of channel=radio at once.
defaults:
  - /shared/radios
  - override /channel: radio
  - override /methods: none

command: experiment
