# @package _global_
# All jobs start at once on this machine.
run:
  threads: 1
