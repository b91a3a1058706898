# a chain of matrices, open or closed; two are the Ising model on a random surface
_target_: torchmmc.Chain
N: 32
matrices: 2
mass: 1
quartic: 1
coupling: 0.5
closed: false
