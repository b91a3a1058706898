# @package _global_
# The barrier met by one eigenvalue carried from the false vacuum's cut to the true one's other cut.
hydra:
  sweeper:
    params:
      sampler: hmc,hmc_c
model: { N: 100, g: -4 }
run: { chains: 1, warmup: 500, steps: 500 }
experiment:
  figures: [barrier]
