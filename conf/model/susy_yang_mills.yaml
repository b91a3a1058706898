# four-dimensional supersymmetric Yang–Mills, with its exact determinant
_target_: torchmmc.SusyYangMills
N: 6
mass: 1
