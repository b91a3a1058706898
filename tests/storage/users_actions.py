"""The user's actions in the stopped folders. A change to a formula would refuse a resume."""

import torch

import torchmmc


def tr(x):
    return x.diagonal(dim1=-2, dim2=-1).real.sum(-1)


class Shells(torchmmc.Mechanics):
    """Wells at r = 0 and near r = 4, for r² = tr X²."""

    def __init__(self, gauged):
        super().__init__(2, sites=8, gauged=gauged)

    def potential(self, x):
        r2 = tr(x @ x).sum(-1)
        return r2 * (r2 - 16) ** 2 / 24


class Wishart(torchmmc.EigenvalueAction):
    def __init__(self):
        super().__init__(3)

    def from_eigenvalues(self, x):
        return (3 * x - 2 * x.log()).sum(-1)


class Metastable(torchmmc.Action):
    def __init__(self):
        super().__init__(2)

    def forward(self, phi):
        return tr(8 * phi @ phi - 0.1 * phi @ phi @ phi @ phi)


class Ring(torchmmc.Action):
    """Five equal wells, which outnumber two chains."""

    def __init__(self):
        super().__init__(2)
        centres = torch.zeros(5, 2, 2, dtype=torch.complex128)
        centres[:, 0, 1] = 4 * torch.exp(1j * (0.3 + 2 * torch.pi * torch.arange(5).double() / 5))
        self.centres = centres + centres.mH

    def forward(self, phi):
        x = phi[:, None] - self.centres.to(phi.dtype)
        return -torch.logsumexp(-40 * tr(x @ x), 1)
