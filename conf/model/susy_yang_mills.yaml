# supersymmetric Yang–Mills at a point, with 3, 4, 6 or 10 matrices
_target_: torchmmc.SusyYangMills
N: 6
mass: 1
matrices: 4
