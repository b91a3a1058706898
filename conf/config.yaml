defaults:
  - settings # the sampler.* and run.* keys, from torchmmc/settings.py
  - _self_
  - model: dirac10
  - sampler: hmc_c
  - init: identity
  - launch: null # our settings for the chosen hydra/launcher; the command line fills it in
  - override hydra/job_logging: none

# Your own, each given by a _target_: see docs/extending.md.
observables: {}
moves: []

# Powers of N that multiply couplings, as in +powers.c=3: see docs/limits.md.
powers: {}

experiment:
  figures: [] # what `report` draws besides its usual figures

hydra:
  job:
    name: torchmmc
  # Hydra would overwrite its copy of the config even when a folder refuses the job.
  output_subdir: null
  run:
    dir: outputs/${now:%Y-%m-%d_%H-%M-%S-%f}_${oc.select:hydra.runtime.choices.model,custom}
  sweep:
    dir: outputs/${now:%Y-%m-%d_%H-%M-%S-%f}_sweep
    subdir: ${hydra.job.num}
