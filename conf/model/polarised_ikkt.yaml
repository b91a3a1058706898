# the IKKT model with a supersymmetric mass: fuzzy spheres against the trivial vacuum
_target_: torchmmc.PolarisedIkkt
N: 2
omega: 5
