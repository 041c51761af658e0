# @package _global_
command: experiment
