# three matrices with a Myers term: a fuzzy sphere against the matrix phase
_target_: torchmmc.Myers
N: 16
alpha: 2.5
mass: 0
