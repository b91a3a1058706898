# HMC alone: the paper's baseline
name: hmc
