# a scalar field on the Moyal plane, with curvature
_target_: torchmmc.GrosseWulkenhaar
N: 49
g_r: 0.01
g_2: 7
g_4: 1
kinetic: 1
