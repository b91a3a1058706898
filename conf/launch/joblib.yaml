# @package _global_
# One job for each core, so one thread for each job.
run:
  threads: 1
