import gzip
import io

import numpy as np
import pandas
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import savemat

import torchmmc
from tests.helpers import CPU
from torchmmc import Commutator, Dirac10, InputError
from torchmmc.hermitian import random_hermitian
from torchmmc.runs.starts import make_start
from torchmmc.storage.text_layouts import parse_start
from torchmmc.targets import make_target

PHI = random_hermitian(torch.Generator().manual_seed(0), (2, 3, 3))


def parse_spectrum(data, n):
    return parse_start(data, (n, n))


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
        ("a.npy", lambda p: np.save(p, 1j * PHI[0].numpy()), "anti-Hermitian; multiply it by i"),
        ("a.npz", lambda p: np.savez(p, np.eye(3), np.eye(3)), 'name the start "X"'),
        ("a.npz", lambda p: np.savez(p, a=np.eye(4)), r"'a': \(4, 4\).*check model.N"),
        ("a.npz", lambda p: np.savez_compressed(p, np.zeros(10**7)), "the limit for a start"),
        ("a.pt", lambda p: torch.save(torch.zeros(1).expand(10**6, 10**6), p), "the limit"),
        ("a.txt", lambda p: p.write_bytes(b"0.5\n" * 10**6), "dump of many draws"),
        ("a.gz", lambda p: p.write_bytes(gzip.compress(b"0.5\n" * 10**7, 1)), "dump of many"),
        ("a.mat", lambda p: p.write_bytes(b"MATLAB 7.3 MAT-file"), "-v7"),
        ("a.mat", lambda p: p.write_bytes(b"hello"), "cannot be read"),
        ("a.h5", lambda p: p.write_bytes(b"\x89HDF\r\n"), "HDF5"),
        ("a.bin", lambda p: np.random.default_rng(0).normal(size=900).tofile(p), "raw binary"),
        ("a.txt", lambda p: np.savetxt(p, np.eye(4)), "4×4 matrix, but model.N is 3"),
        ("a.txt", lambda p: np.savetxt(p, np.ones((40, 3))), "several draws"),
        ("a.txt", lambda p: np.savetxt(p, np.tri(3)), "triangular"),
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


@given(
    st.binary(max_size=40) | st.text("0123456789.,;-+eD \n[]x()Ij*/^`", max_size=20).map(str.encode)
)
def test_any_bytes_give_the_right_count_or_a_message(data):
    try:
        assert parse_spectrum(data, 3).shape in [(3,), (3, 3)]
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
        ",0\n0,-1.5\n1,0.25\n2,2.0",
        "i,value\n1,-1.5\n2,25E-02\n3,2",
        "value,cut\n-1.5,left\n0.25,right\n2,right",
        "name value\na -1.5\nb 0.25\nc 2",
        "array([-1.5 ,  0.25,  2.  ], dtype=float32)",
        "3-element Vector{Float64}:\n -1.5\n  0.25\n  2.0",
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
        ("x\nN/A\n0.25\n2.0", "line 2 has 'N/A'"),
        ("i,value\n1,\n2,\n3,\n", "values are missing"),
        ("0,1.5\n1,NaN\n2,1.0", "line 2 has 'NaN'"),
        ("1+2j 2.0 3.0", "not real"),
        ("lambda\n", "no row or column"),
    ],
)
def test_an_ambiguous_list_is_refused_with_its_cause(text, words):
    with pytest.raises(InputError, match=words):
        parse_spectrum(text.encode(), 3)


def written(write):
    text = io.StringIO()
    write(text)
    return text.getvalue()


def table(cell, between=" ", end="\n", around="{}"):
    return lambda x: around.format(end.join(between.join(map(cell, row)) for row in x.tolist()))


def entries(cell, header="", keep=lambda i, j: True):
    def write(x):
        pairs = [(i, j) for j in range(len(x)) for i in range(len(x)) if keep(i, j)]
        pairs = pairs if "{i}" in cell else sorted(pairs)
        return header + "\n".join(cell.format(i=i + 1, j=j + 1, z=x[i, j]) for i, j in pairs)

    return write


def spaced(unit):
    return lambda z: f"{z.real!r} {'+-'[z.imag < 0]} {abs(z.imag)!r}{unit}"


def mathematica(z):
    return spaced("*I")(z).replace("e", "*^")


WRITERS = {
    "savetxt": lambda x: written(lambda text: np.savetxt(text, x)),
    "savetxt of a view": lambda x: written(lambda text: np.savetxt(text, x.view(float))),
    "parts side by side": lambda x: written(lambda f: np.savetxt(f, np.hstack([x.real, x.imag]))),
    "print": lambda x: np.array2string(x, precision=17, max_line_width=70),
    "repr": lambda x: np.array_repr(x, precision=17),
    "pandas": lambda x: pandas.DataFrame(x).to_csv(),
    "pandas without index": lambda x: pandas.DataFrame(x).to_csv(index=False),
    "pandas stacked": lambda x: pandas.DataFrame(x).stack().to_csv(),
    "pandas series": lambda x: pandas.Series(x.ravel()).to_csv(),
    "mathematica csv": table(lambda z: f'"{mathematica(z)}"', ","),
    "mathematica list": table(mathematica, ", ", "},\n {", "{{{{{}}}}}"),
    "matlab": table(lambda z: f"{z.real:.17g}{z.imag:+.17g}i", ","),
    "mat2str": table(lambda z: f"{z.real:.17g}{z.imag:+.17g}i", " ", ";", "[{}]"),
    "julia": table(spaced("im"), "\t"),
    "julia print": table(spaced("im"), " ", "; ", "ComplexF64[{}]"),
    "eigen": table(lambda z: f"({z.real:.17g},{z.imag:.17g})"),
    "stream": entries("({z.real:.17g},{z.imag:.17g})"),
    "two columns": entries("{z.real:.17e} {z.imag:.17e}"),
    "indexed": entries("{i},{j},{z.real:.17e},{z.imag:.17e}", "I,J,RE,IM\n"),
    "a triangle": entries("{i} {j} ({z.real:.17g}, {z.imag:.17g})", keep=lambda i, j: i <= j),
}


@pytest.mark.parametrize("writer", WRITERS)
@settings(max_examples=12)
@given(
    n=st.integers(2, 5),
    seed=st.integers(0, 1000),
    scale=st.sampled_from([1e-7, 1, 300]),
    newline=st.sampled_from(["\n", "\r\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_a_matrix_reads_the_same_whoever_wrote_it(writer, n, seed, scale, newline, encoding):
    phi = scale * random_hermitian(torch.Generator().manual_seed(seed), (n, n)).numpy()
    data = WRITERS[writer](phi).replace("\n", newline).encode(encoding)
    np.testing.assert_allclose(parse_start(data, (n, n)), phi, rtol=1e-9)


def test_exact_numbers_of_mathematica():
    found = parse_start(b"{{1, 1/2 - (3*I)/4}, {Complex[0.5`20., 0.75], -1}}", (2, 2))
    assert found.tolist() == [[1, 0.5 - 0.75j], [0.5 + 0.75j, -1]]
    assert parse_start(b"0\t-I\nI\t0", (2, 2)).tolist() == [[0, -1j], [1j, 0]]


@pytest.mark.parametrize(
    "text",
    [
        "1.234,5 0,5\n0,5 2.000,0",
        "1.234,5;0,5+1,5i\n0,5-1,5i;2.000,0",
        "1,234.5 0.5\n0.5 2,000.0",
        "1,234.5\n2,345.0",
        "1,234.5\t-2,345,678.0",
        "12,34,567.5;0.5",
        '"1,234.5",0.5\n0.5,2.0',
        'a,b\n"1.234,5",1\n1,2',
        "1'234.5 0.5\n0.5 2.0",
        "1’234.5\n0.5",
        "1\u202f234,5;0,5",
        "1\u00a0234.5\n2\u00a0345.5",
        "1 234.5;0.5\n0.5;2 000.0",
        "1 234.5,0.5\n0.5,2 000.0",
        "1 234.5\n2 345.6",
        "1.234.567,5\n0,5",
    ],
)
def test_separators_of_thousands_are_named(text):
    with pytest.raises(InputError, match=r"line \d has .*separator of thousands"):
        parse_start(text.encode(), (2, 2))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1.234,5\n5,2.5", [[1.234, 5], [5, 2.5]]),
        ("1,234.5\n234.5,2", [[1, 234.5], [234.5, 2]]),
        ("1 234.5\n234.5 2", [[1, 234.5], [234.5, 2]]),
        ("1,234.5", [1, 234.5]),
        ("1 234", [1, 234]),
        ("```\n1 234 # was #N/A\n```", [1, 234]),
        ("i,value\n1,234.5\n2,345.5", [234.5, 345.5]),
        ("0,234.5\n1,345.5", [234.5, 345.5]),
        ("1,1 0.5\n1,2 0.25\n2,2 3.5", [[0.5, 0.25], [0.25, 3.5]]),
    ],
)
def test_what_only_looks_like_thousands_is_read(text, expected):
    np.testing.assert_array_equal(parse_start(text.encode(), (2, 2)), expected)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("x\n#DIV/0!\n1.5\n2.5", "line 2 has '#DIV/0!'"),
        ("1.5,#N/A\n2.5,#N/A", "line 1 has '#N/A'"),
        ("x\nn/a\n1.5\n2.5", "line 2 has 'n/a'"),
        ("index\n0\n1", "column of indices"),
    ],
)
def test_a_value_that_is_missing_is_named(text, words):
    with pytest.raises(InputError, match=words):
        parse_start(text.encode(), (2, 2))


def test_a_table_with_two_readings_is_refused():
    with pytest.raises(InputError, match="may be a table of entries, or a list of eigenvalues"):
        parse_start(b"0 1.0\n1 0.5", (2, 2))


def test_the_one_fitting_array_of_an_archive_is_taken(tmp_path):
    phi, pair = PHI.numpy(), Commutator(3, 2, 1, 1, 1)
    np.savez_compressed(tmp_path / "a.npz", step=7, history=np.ones(50), phi=phi[0])
    savemat(tmp_path / "a.mat", {"step": 7, "note": "abc", "phi": phi[0]}, do_compression=True)
    np.savetxt(tmp_path / "a.gz", phi[0])
    savemat(tmp_path / "b.mat", {"both": phi.transpose(1, 2, 0)})
    np.savetxt(tmp_path / "b.txt", phi.reshape(6, 3))
    for path in tmp_path.iterdir():
        found = start(path, pair if path.stem == "b" else None)
        torch.testing.assert_close(found[0], PHI if path.stem == "b" else PHI[0])


BRIEF = {"sampler": "hmc", "warmup": 0, "steps": 1, "step_size": 1e-9, "leapfrog_steps": 1}


def in_time(matrices, sites):
    return torchmmc.Bfss(2, matrices, sites, mass=1, gauged=False)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        (in_time(2, 6), in_time(3, 4), "model.matrices is 2 there and 3 here; model.sites is 6"),
        (in_time(2, 4), in_time(2, 8), "model.sites is 4 there and 8 here$"),
        (torchmmc.Commutator(2, 2, 1, 1, 1), in_time(2, 8), "model.sites is absent there"),
        (in_time(1, 2), torchmmc.Commutator(2, 3, 1, 1, 1), "model.sites is 2 there and absent"),
        (torchmmc.Dirac10(2, 1), torchmmc.Commutator(2, 8, 1, 1, 1), "model.matrices is 1 there"),
        (torchmmc.Dirac10(2, 1), torchmmc.Dirac10(3, 1), "model.N is 2 there and 3 here"),
    ],
)
def test_a_run_of_another_shape_is_refused_by_its_key(old, new, words, tmp_path):
    torchmmc.sample(old, folder=tmp_path, **BRIEF)
    with pytest.raises(torchmmc.InputError, match=words):
        torchmmc.sample(new, init=tmp_path, **BRIEF)


@pytest.mark.parametrize(
    ("shape", "key"),
    [
        ((3, 2, 2), "model.matrices"),
        ((8, 2, 2, 2), "model.sites"),
        ((8, 9, 2, 2), "model.matrices"),
        ((3, 4, 2, 2, 2), "run.chains"),
        ((2, 3, 3), "model.N"),
    ],
)
def test_an_array_of_another_shape_is_refused_by_its_key(shape, key):
    with pytest.raises(torchmmc.InputError, match=f"check {key}$"):
        torchmmc.sample(in_time(2, 4), init=np.zeros(shape), **BRIEF)


def test_two_real_times_are_not_the_parts_of_one_matrix(tmp_path):
    rows, path = np.array([[1, 0.5], [0.5, -1], [2, 0.25], [0.25, -2]]), tmp_path / "start.txt"
    np.savetxt(path, rows)
    run = torchmmc.sample(in_time(1, 2), init=path, **BRIEF)
    assert run.samples["extent"] == pytest.approx((rows**2).sum() / 4)
    np.savetxt(path, rows * [[1], [1], [0], [0]])
    with pytest.raises(torchmmc.InputError, match="one time or of all"):
        torchmmc.sample(in_time(1, 2), init=path, **BRIEF)
