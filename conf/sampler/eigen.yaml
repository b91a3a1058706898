# hmc_c on the eigenvalues alone: by far the fastest (trace actions)
name: eigen
