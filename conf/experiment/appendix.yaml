# @package _global_
# The three models of the paper's appendix, from a symmetric start.
defaults:
  - override /init: two_cut
hydra:
  sweeper:
    params:
      model: fuzzy_sphere,grosse_wulkenhaar,multitrace
      sampler: hmc,hmc_c_paper,hmc_c
sampler:
  fourier_acceleration: ${experiment.accelerated.${sampler.name}}
run: { chains: 1, warmup: 750, steps: 250 }
experiment:
  figures: [table, appendix]
  # The paper's own samplers had no Fourier acceleration.
  accelerated: { hmc: false, hmc_c_paper: false, hmc_flip: false, hmc_c: true, cluster: true, eigen: true }
