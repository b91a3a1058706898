# @package _global_
# A job that times out saves, is requeued and resumes; the launcher's own default is never.
hydra:
  launcher:
    max_num_timeout: 1000
    cpus_per_task: 1
run:
  threads: ${hydra:launcher.cpus_per_task}
