# HMC, then a cluster move by the paper's printed rule (biased)
name: hmc_c_paper
