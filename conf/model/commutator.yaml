# the Hoppe model and bosonic Yang-Mills (IKKT)
_target_: torchmmc.Commutator
N: 32
matrices: 2
mass: 1
quartic: 1
coupling: 1
