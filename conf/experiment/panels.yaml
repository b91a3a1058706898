# @package _global_
# The four-row panels at one size: HMC against the cluster algorithm.
hydra:
  sweeper:
    params:
      sampler: hmc,hmc_c_paper,hmc_c
      model.g: -4,-3.3,-3,-2
run: { chains: 1, warmup: 750, steps: 250 }
experiment:
  figures: [panels]
