# HMC, then sign flips of random eigenvalues
name: hmc_flip
