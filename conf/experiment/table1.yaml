# @package _global_
# Table 1 and its panels: one chain of 1000 steps from the unit matrix, the last quarter kept.
hydra:
  sweeper:
    params:
      sampler: hmc,hmc_c_paper,hmc_c
      model.N: 100,150,200
      model.g: -4,-3.3,-3,-2
run: { chains: 1, warmup: 750, steps: 250 }
experiment:
  figures: [table, panels]
