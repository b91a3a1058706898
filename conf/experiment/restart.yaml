# @package _global_
# 2000 steps with a reset to the unit matrix every 100, run as 20 chains laid end to end.
# The search is off, so that only the moves can lead out of the false vacuum.
hydra:
  sweeper:
    params:
      sampler: hmc,hmc_c_paper,hmc_c
model: { N: 120, g: -3.3 }
sampler: { search: false }
run: { chains: 20, warmup: 75, steps: 25 }
experiment:
  figures: [restart]
