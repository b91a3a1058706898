import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchmmc
from tests.helpers import CPU
from torchmmc import Commutator, Dirac10, InputError
from torchmmc.hermitian import random_hermitian
from torchmmc.runs.starts import make_start
from torchmmc.storage.text_spectrum import parse_spectrum
from torchmmc.targets import make_target

PHI = random_hermitian(torch.Generator().manual_seed(0), (2, 3, 3))


def start(path, action=None, chains=2):
    return make_start(path, make_target(action or Dirac10(3, -2), CPU), chains, torch.Generator())


@pytest.mark.parametrize("phi", [PHI[0], PHI[:1], PHI, PHI.real, PHI.to(torch.complex64), PHI.mH])
def test_matrices_load_from_npy_and_pt(phi, tmp_path):
    np.save(tmp_path / "a.npy", phi.resolve_conj().numpy())
    torch.save(phi, tmp_path / "b.pt")
    torch.save({"X": phi, "P": 2 * phi, "step": 7}, tmp_path / "c.pt")
    for path in tmp_path.iterdir():
        torch.testing.assert_close(start(path), phi.to(torch.complex128).expand(2, 3, 3))


def test_several_matrices_load_even_when_there_are_as_many_chains(tmp_path):
    np.save(tmp_path / "pair.npy", PHI.numpy())
    torch.testing.assert_close(
        start(tmp_path / "pair.npy", Commutator(3, 2, 1, 1, 1)), PHI.expand(2, 2, 3, 3)
    )


@pytest.mark.parametrize("sampler", ["hmc_c", "eigen"])
def test_an_earlier_run_gives_its_last_state(sampler, tmp_path):
    run = torchmmc.sample(
        Dirac10(3, -2), sampler, folder=tmp_path, chains=2, warmup=5, steps=5, seed=1
    )
    eigenvalues = torch.linalg.eigvalsh(start(tmp_path, chains=3))
    np.testing.assert_allclose(eigenvalues, run.samples["eigenvalues"][[0, 1, 0], -1])


@pytest.mark.parametrize(
    ("name", "write", "words"),
    [
        ("a.npy", lambda p: np.save(p, np.eye(4)), r"shape \(4, 4\).*model\.N"),
        ("a.npy", lambda p: np.save(p, np.ones((5, 3, 3))), r"run\.chains=2"),
        ("a.npy", lambda p: np.save(p, np.tri(3)), "not Hermitian"),
        ("a.npy", lambda p: np.save(p, np.eye(3) * np.nan), "NaN"),
        ("a.npy", lambda p: np.save(p, np.array([{}])), "cannot be read"),
        ("a.npy", lambda p: p.write_bytes(b""), "cannot be read"),
        ("a.npz", lambda p: np.savez(p, np.eye(3)), "archive"),
        ("a.pt", lambda p: torch.save({"A": PHI, "B": PHI}, p), 'name the start "X"'),
        ("a.pt", lambda p: torch.save({"X": np.eye(3)}, p), "not safe"),
        ("a.pt", lambda p: p.write_bytes(b"hello"), "cannot be read|damaged"),
        ("a.txt", lambda p: None, "no such file"),
        ("a", lambda p: p.mkdir(), "not a run folder"),
    ],
)
def test_a_bad_file_gets_a_message(name, write, words, tmp_path):
    write(tmp_path / name)
    with pytest.raises(InputError, match=words):
        start(tmp_path / name)


STYLES = [repr, "{:.17e}".format, "{:+.17E}".format, lambda x: f"{x:.17E}".replace("E", "D")]


@given(
    values=st.lists(st.floats(-1e6, 1e6), min_size=2, max_size=8),
    style=st.sampled_from(STYLES),
    separator=st.sampled_from([" ", ", ", "\t", ";", "\n", ",\n", "\n\n", "   "]),
    header=st.sampled_from(["", "lambda\n", "# N = 8\n", "Eigenvalues of Φ, step 100\n", '"λ"\n']),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1253"]),
)
def test_a_list_reads_the_same_however_it_is_saved(
    values, style, separator, header, newline, encoding
):
    text = (header + separator.join(map(style, values)) + "\n").replace("\n", newline)
    assert parse_spectrum(text.encode(encoding), len(values)).tolist() == values


@given(st.binary(max_size=40) | st.text("0123456789.,;-+eD \n[]x", max_size=20).map(str.encode))
def test_any_bytes_give_the_right_count_or_a_message(data):
    try:
        assert parse_spectrum(data, 3).shape == (3,)
    except InputError as error:
        assert len(str(error).splitlines()) == 1


@pytest.mark.parametrize(
    "text",
    [
        "-1.5,0.25,2",
        "[-1.5  0.25\n  2. ]",
        "{-1.5, 2.5*^-1, 2}",
        "\N{MINUS SIGN}1.5\N{NO-BREAK SPACE}.25 2 ! last step",
        "index,value\n0,-1.5\n1,0.25\n2,2.0",
        " -1.5D+00 2.5-001 0.2d1",
    ],
)
def test_other_programs_spellings(text):
    assert parse_spectrum(text.encode(), 3).tolist() == [-1.5, 0.25, 2]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("1,5\n2,25\n3,5", "line 1 has '1,5', which may be one number or two"),
        ("0,5;1,5", "one number or two"),
        ("0.5 0.1\n0.7", "several rows"),
        ("3\n0.1\n0.2\n0.3", "lists 4 numbers, but model.N is 3"),
        ("0.1\nnan\n0.2\n0.3", "line 2 has 'nan'"),
        ("0.l\n0.1\n0.2\n0.3", "line 1 has '0.l'"),
        ("(1.5)\n0.25\n2.0", r"line 1 has '\(1.5\)'"),
        ("x\nN/A\n0.25\n2.0", "2 numbers after the header 'N/A'"),
        ("lambda\n", "no row or column"),
    ],
)
def test_an_ambiguous_list_is_refused_with_its_cause(text, words):
    with pytest.raises(InputError, match=words):
        parse_spectrum(text.encode(), 3)
