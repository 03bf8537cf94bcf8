import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, stats
from support.oscillators import PER_CM

from openmm_kb import InputError, KBWarning, read_lines
from openmm_kb.solvation.spectra.result import SpectralShifts

KT = 0.00831446 * 300
LINES = {24000.0: 0.5, 25400.5: 0.3, 26800.0: 0.2}


def noise(shape, memory, seed):
    """Stationary Gaussian noise of unit variance along the last axis."""
    white = np.random.default_rng(seed).normal(size=(*shape[:-1], shape[-1] + 200))
    return signal.lfilter([np.sqrt(1 - memory**2)], [1, -memory], white)[..., 200:]


@pytest.fixture(scope="module")
def gaussian():
    """Lennard-Jones shifts of −500 ± 100 cm⁻¹ in absorption and −900 ± 60 in emission."""
    gaps = np.zeros((2, 100, 2, 201, 3))
    gaps[..., 1] = (noise(gaps.shape[:-1], 0.8, 0) * [[60], [100]] + [[-900], [-500]]) / PER_CM
    return SpectralShifts(gaps, 0.1, 300, 10.0)


def test_gaussian_shifts_give_gaussian_bands(gaussian):
    for kind, centre, width in (("absorption", -500, 100), ("emission", -900, 60), (3.0, -900, 60)):
        curve = gaussian.distribution(kind)
        assert curve.y.sum() * np.diff(curve.x)[0] == pytest.approx(1)
        near = np.abs(curve.x - centre) < 1.5 * width
        assert (np.abs(curve.y - stats.norm.pdf(curve.x, centre, width)) < 4.5 * curve.error)[near].all()
    for broadening in (None, 400):
        curve, width = gaussian.spectrum(LINES, broadening=broadening), np.hypot(100, (broadening or 0) / 2.35482)
        expected = sum(weight * stats.norm.pdf(curve.x, line - 500, width) for line, weight in LINES.items())
        np.testing.assert_allclose(curve.y, expected, rtol=0, atol=0.06 * expected.max())


@given(st.dictionaries(st.floats(-3e3, 4e4), st.floats(0.01, 1), min_size=1, max_size=6), st.sampled_from([None, 50]))
def test_a_spectrum_has_unit_area_and_the_sum_of_the_means(gaussian, lines, broadening):
    curve = gaussian.spectrum(lines, "emission", broadening=broadening)
    assert curve.y.sum() * np.diff(curve.x)[0] == pytest.approx(1)
    centre = np.average(list(lines), weights=list(lines.values())) + gaussian.emission.value
    assert np.average(curve.x, weights=curve.y) == pytest.approx(centre, abs=1e-5)


def test_a_part_responds_through_its_correlation_with_the_whole_gap():
    """Coulomb = x and intramolecular = 2x + y, so the covariance of Coulomb with the gap is 3 ⟨x(t) x(0)⟩."""
    gaps = np.zeros((1, 300, 2, 101, 3))
    x, y = noise(gaps.shape[:-1], 0.7, 1), noise(gaps.shape[:-1], 0.2, 2)
    gaps[..., 0], gaps[..., 2] = x + 5, 2 * x + y
    curve = SpectralShifts(gaps, 0.1, 300, 2.0).linear_response()
    expected = PER_CM * (5 - 3 * (1 - 0.7 ** np.arange(41)) / KT)
    assert (np.abs(curve.y - expected) < 4.5 * curve.error).all() and curve.error.max() < 5


def test_errors_allow_for_correlated_cycles():
    gaps = np.zeros((1, 4000, 2, 3, 3))
    gaps[0, ..., 0] = noise((4000,), 0.8, 3)[:, None, None]
    shifts, expected = SpectralShifts(gaps, 0.1, 300, 0.1), PER_CM * np.sqrt(9 / 4000)
    assert shifts.absorption.error == pytest.approx(expected, rel=0.3)
    assert shifts.time_dependent().error == pytest.approx(expected, rel=0.3)


def test_the_plot_shows_what_is_computed(gaussian):
    shifts, in_time, spectra = gaussian.plot(lines=LINES).axes
    np.testing.assert_array_equal(shifts.lines[1].get_ydata(), gaussian.distribution("emission").y)
    np.testing.assert_array_equal(in_time.lines[2].get_ydata(), gaussian.time_dependent().y)
    np.testing.assert_array_equal(spectra.lines[0].get_ydata(), gaussian.spectrum(LINES).y)
    for call, message in ((lambda: gaussian.part("LJ"), "no part"), (lambda: gaussian.distribution(99), "between 0")):
        with pytest.raises(InputError, match=message):
            call()


def table(header, row, unit=lambda x: x):
    return header + "".join(row.format(unit(line), 10 * weight) + "\r\n" for line, weight in LINES.items())


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (table("", "{} {}"), "utf-8"),
        (table("", "{:g}, {:g}"), "utf-8"),
        (table("Dye at 4 K\n\nwavenumber (cm⁻¹),intensity,mode\n", "{},{},a 1\n"), "utf-16"),
        (table("Intensity;Energy / eV\n", "{1};{0}", lambda x: x / 8065.543937).replace(".", ","), "utf-8-sig"),
        (table("# wavelength (nm)  strength\n", "  {:.9e}\t {}", lambda x: 1e7 / x), "cp1252"),
        (table("n,cm-1,FC factor\n", '1,"{:,.1f}",{}'), "utf-8"),
    ],
)
def test_line_files_as_people_save_them(text, encoding, tmp_path):
    (tmp_path / "lines.txt").write_bytes(text.encode(encoding))
    lines = read_lines(tmp_path / "lines.txt")
    np.testing.assert_allclose([lines.wavenumbers, lines.intensities], np.transpose(list(LINES.items())), rtol=1e-8)


@pytest.mark.parametrize(
    "text",
    [
        "mode,cm-1,f\na,25000,1\nb,26000,3\nTotal,51000,4",
        "mode;cm-1;f\na;25000;1\nb;26000;3\n;;\nSUMME:;;4,0\nAverage;25500;2",
        "cm-1,f\n25000,1\n26000,3\nsum,4",
        "mode,cm-1,f\nGrand Total,51000,4\na,25000,1\nb,26000,3",
        "Total intensities\ncm-1 f\n25000 1\n26000 3\ntotal 51000 4",
    ],
)
def test_a_row_of_totals_is_no_line(text, tmp_path):
    (tmp_path / "lines.csv").write_text(text)
    with pytest.warns(KBWarning, match="left out as their total"):
        lines = read_lines(tmp_path / "lines.csv")
    assert (lines.wavenumbers.tolist(), lines.intensities.tolist()) == ([25000, 26000], [0.25, 0.75])


@pytest.mark.parametrize("last", ["51000,4", "Yhteensä,51000,4"])
def test_totals_without_a_known_label_are_found_by_their_sums(last, tmp_path):
    label = "a," * (last.count(",") - 1)
    (tmp_path / "lines.csv").write_text(f"{label}25000,1\n{label}26000,3\n{last}", encoding="utf-8")
    with pytest.warns(KBWarning, match="line 3 .* left out as their total"):
        assert len(read_lines(tmp_path / "lines.csv").wavenumbers) == 2
    (tmp_path / "lines.csv").write_text("25000,1\n26000,3\n27000,4")
    assert len(read_lines(tmp_path / "lines.csv").wavenumbers) == 3


@pytest.mark.parametrize(
    ("text", "unit", "message"),
    [
        ("400 1\n380 0.5", None, "does not state"),
        ("nm,f\n400,1", "eV", "heading says nm"),
        ("Energy (meV),f\n3100,1", None, "in meV"),
        ("400 1", "Hz", "unit must be"),
        ("cm-1;f\n25,000;1", None, "thousands separator"),
        ("1 25000 0.5\n2 26000 0.2", None, "3 columns"),
        ("25000 1\n26000 strong\n27000 1", None, "line 2 has 'strong'"),
        ("25000 n/a\n26000 1", None, "line 1 lacks"),
        ("cm-1,f\n#VALUE!,1\n26000,1", None, "line 2 lacks"),
        ("25000 1\n26000 -1", None, "zero or more"),
        ("cm-1,f\n950,1\n1,250,1", None, "line 3 has more numbers"),
        ("no numbers", None, "no row with two numbers"),
    ],
)
def test_line_files_that_cannot_be_trusted(text, unit, message, tmp_path):
    (tmp_path / "lines.txt").write_text(text)
    with pytest.raises(InputError, match=message):
        read_lines(tmp_path / "lines.txt", unit=unit)
