# HMC, then exact cluster moves and hops; warm-up finds the vacuum
name: hmc_c
