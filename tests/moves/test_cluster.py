import math

import pytest
import torch

import torchmmc
from tests.helpers import CPU
from torchmmc.moves.cluster import PAPER_SETTINGS, Cluster, PaperCluster
from torchmmc.moves.sampler import Sampler
from torchmmc.settings import SamplerSettings
from torchmmc.targets import make_target


def test_the_pick_chance_matches_how_often_each_cluster_is_picked(generator):
    count, move = 100_000, Cluster(**PAPER_SETTINGS)
    spectrum = torch.tensor([[0.3, -1.0, 0.9, 0.1, 2.0]], dtype=torch.float64)
    proposed, _ = move.propose(spectrum.expand(count, -1), generator)
    clusters, picked = (proposed != spectrum).unique(dim=0, return_counts=True)
    assert len(clusters) > 8
    for members, times in zip(clusters, picked, strict=True):
        if members.any():
            expected = count * move.log_pick_chance(spectrum, members[None]).exp().item() / 5
            assert abs(times - expected) < 4 * math.sqrt(expected)


def test_a_cluster_that_lands_among_other_eigenvalues_cannot_be_picked():
    spectrum = torch.tensor([[0.0, 0.5, 1.0, 3.0]], dtype=torch.float64)
    members = torch.tensor([[True, False, True, False]])
    assert Cluster(**PAPER_SETTINGS).log_pick_chance(spectrum, members).item() == -math.inf


def test_the_papers_rule_is_the_printed_one():
    alpha = torch.tensor([[-0.8]], dtype=torch.float64)
    members = torch.tensor([[True, True, True, False]])
    log_factor = PaperCluster(**PAPER_SETTINGS).log_hastings(None, None, members, alpha)
    printed = math.exp(-((1 / 0.8 - 1) ** 2 - (0.8 - 1) ** 2) / (2 * 0.5**2)) * 0.8**-3
    assert log_factor.exp().item() == pytest.approx(printed)


@pytest.mark.parametrize(
    ("action", "heavy"),
    [
        (torchmmc.Commutator(4, 3, 0, 0, 1), True),
        (torchmmc.Commutator(8, 3, 0, 0, 1), True),  # the power is 2N(D − 2) − 3D + 4 = 11
        (torchmmc.Commutator(10, 3, 0, 0, 1), False),
        (torchmmc.Commutator(8, 10, 0, 0, 1), False),
        (torchmmc.Commutator(4, 3, 1e-3, 0, 1), True),
        (torchmmc.Commutator(4, 3, 1, 0, 1), False),
        (torchmmc.Commutator(4, 2, 1e-3, 0, 0), False),
        (torchmmc.SusyYangMills(5, 0), True),
    ],
)
def test_only_heavy_tails_get_the_valley_move(action, heavy):
    target = make_target(action, CPU)
    sampler = Sampler(target, target.space.probes(), SamplerSettings())
    assert ("valleys" in sampler.transitions) == heavy
