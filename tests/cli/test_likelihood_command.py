import csv
import re

import numpy as np
import pytest
from scipy import special
from support import two_dimensions as well

import openmm_kb as kb
from openmm_kb.cli.main import main
from openmm_kb.nucleation.likelihood.shot_table import read_shot_table

N = 300
RNG = np.random.default_rng(0)
B, RATE, NOISE = (RNG.normal(mean, 0.5, N).round(4) for mean in (3, 0, 0))
FORWARD, BACKWARD = (RNG.random(N) < (1 + special.erf(2 * (B - 3) + sign * RATE)) / 2 for sign in (1, -1))
TEXT = "shot,b (Å),noise,d(b (Å))/dt,d(noise)/dt,forward,backward\n" + "".join(
    f"{i},{B[i]},{NOISE[i]},{RATE[i]},{NOISE[i - 1]},{'AB'[int(FORWARD[i])]},{'AB'[int(BACKWARD[i])]}\n"
    for i in range(N)
)
CVS = {"b (Å)": B, "noise": NOISE}


@pytest.fixture
def likelihood(tmp_path, capsys, monkeypatch):
    """Runs the command on a file's contents or a folder; gives its output, or its error."""
    monkeypatch.chdir(tmp_path)

    def run(source, *options, code=0):
        if isinstance(source, str | bytes):
            (tmp_path / "shots.csv").write_bytes(source.encode() if isinstance(source, str) else source)
            source = "shots.csv"
        capsys.readouterr()
        with pytest.raises(SystemExit) as stop:
            main(["likelihood", str(source), "--bootstrap", "0", *options])
        printed = capsys.readouterr()
        assert stop.value.code == code, printed.err
        return printed.err if code else printed.out

    return run


@pytest.mark.parametrize(
    ("model", "options"),
    [
        ("committor", {}),
        ("transition_path", {"reactive": FORWARD != BACKWARD}),
        ("inertial", {"rates": {"b (Å)": RATE, "noise": np.roll(NOISE, 1)}}),
    ],
)
def test_each_model_matches_the_function_and_its_plot_follows_the_shots(likelihood, model, options):
    fit = kb.maximize_likelihood(CVS, FORWARD, model=model, bootstrap=0, **options)
    assert fit.names == ("b (Å)",) and str(fit) in likelihood(TEXT, "--model", model)
    axis = fit.plot().axes[0]
    curve, shots = axis.lines[0], axis.lines[-1]
    counts = np.histogram(fit.shot_r, 12)[0]
    counts = counts[counts > 0]
    assert shots.get_ydata() @ counts == pytest.approx(options.get("reactive", FORWARD).sum())
    misses = shots.get_ydata() - np.interp(shots.get_xdata(), *curve.get_data())
    assert np.abs(misses * np.sqrt(counts)).max() < 1.5  # three binomial errors at their largest


@pytest.mark.parametrize(
    "saved",
    [
        TEXT.encode("utf-16"),
        TEXT.replace("\n", "\r\n").encode("cp1252"),
        TEXT.replace(",", ";").replace(".", ","),
        TEXT.replace(",", "\t").replace("forward", "Forward Outcome"),
        "Run 7, second try\n\n# " + TEXT.replace("\n", ",,\n,,,\n"),
        TEXT.replace(",A", ", false").replace(",B", ", TRUE"),
        TEXT.replace(",A", ",0.0").replace(",B", ",1.0") + "300,1,1,1,1,undecided,\n301,1,1,1,1,Blown up,A\n",
    ],
    ids=["utf16", "windows", "decimal comma", "tabs", "title and blanks", "words", "undecided"],
)
def test_files_as_people_save_them(likelihood, saved):
    assert likelihood(saved).partition("\n")[2] == likelihood(TEXT).partition("\n")[2]


TOTALS = f"{B.sum():.4f},{NOISE.sum():.4f},{RATE.sum():.4f},{NOISE.sum():.4f}"
NUMERIC = TEXT.replace(",A", ",0").replace(",B", ",1")


@pytest.mark.parametrize(
    "saved",
    [
        f"{TEXT}Total,{TOTALS},,\n",
        f"{NUMERIC}\nSUM:,{TOTALS},{FORWARD.sum()},{BACKWARD.sum()}\nMax,1,1,1,1,1,1\nAverage of all,3.0\n",
        f"{NUMERIC},{TOTALS},{FORWARD.sum()},{BACKWARD.sum()}\n",
        f"{NUMERIC},{B.mean():.3f},{NOISE.mean():.3f},,,{FORWARD.mean():.2f},\n",
        f"{TEXT},=SUM(B2:B301),,,,,\n",
    ],
    ids=["labelled", "several", "unlabelled sums", "unlabelled means", "formula"],
)
def test_rows_of_totals_are_no_shots(likelihood, saved):
    assert likelihood(saved) == likelihood(TEXT)


def in_one_chain(cvs, **options):
    return str(kb.maximize_likelihood(cvs, FORWARD, chains=np.zeros(N), bootstrap=0, **options))


ATESA = "".join(
    f"{'AB'[int(end)]} <- {b} {noise} {rate / 20.455} {noise * b} \n"
    for end, b, noise, rate in zip(FORWARD, B, NOISE, RATE, strict=True)
)


@pytest.mark.parametrize(
    "saved",
    [
        ATESA,
        "".join(f"{1600000000 + k} {line}\n" for k, line in enumerate(ATESA.splitlines())),
        ("Second try\n\n" + ATESA.lower().replace("\n", "\r\n\r\n")).encode("utf-16"),
        ATESA.replace(" ", ","),
        ATESA.replace(" ", ";").replace(".", ","),
    ],
    ids=["raw", "time stamps", "edited", "commas", "decimal comma"],
)
def test_the_tables_of_atesa(likelihood, saved):
    expected = in_one_chain({"CV1": B}, model="inertial", rates={"CV1": RATE})
    assert expected in likelihood(saved, "--with-rates", "--model", "inertial")


def test_columns_of_atesa_that_may_be_rates_are_pointed_out(tmp_path):
    (tmp_path / "as_raw.out").write_text(ATESA)
    unsure, sure = (read_shot_table(tmp_path / "as_raw.out", with_rates=given) for given in (None, False))
    assert list(unsure.cvs) == list(sure.cvs) == ["CV1", "CV2", "CV3", "CV4"]
    assert "from CV3 on are rates" in unsure.notes[0] and not sure.notes


FIELDS = "#! FIELDS time d1 phi wall.bias{}\n#! SET min_phi -pi\n#! SET max_phi pi\n"
COLVAR = [f" {B[k]} {NOISE[k]} {FORWARD[k] + RATE[k] / 10:.4f}" for k in range(N)]  # the bias would give the end away


@pytest.mark.parametrize(
    "saved",
    [
        FIELDS.format(" outcome") + "".join(f" {k}.0{COLVAR[k]} {FORWARD[k]:.6f}\n" for k in range(N)),
        "".join(FIELDS.format(" basin") + f" 0.0{COLVAR[k]} {FORWARD[k] + 1:.6f}\n" for k in range(N)),
        FIELDS.format("")
        + " 0.0 9 9 9\n 0.1 9 9 9\n"
        + "".join(
            FIELDS.format("") + f" 0.0{COLVAR[k]}\n 0.1 9 9 9\n#! FIELDS\n#! SET COMMITTED TO BASIN {FORWARD[k] + 1}\n"
            for k in range(N)
        ),
    ],
    ids=["outcomes", "basins and restarts", "trajectories"],
)
def test_the_tables_of_plumed(likelihood, saved):
    printed = likelihood(saved)
    assert in_one_chain({"d1": B}) in printed and printed.startswith("2 candidates; 300 of")


def test_a_table_past_the_size_limit_is_refused_unread(likelihood, tmp_path):
    with (tmp_path / "large.out").open("wb") as file:
        file.truncate(201_000_000)
    assert "the limit for such a file is 200 MB" in likelihood(tmp_path / "large.out", code=1)


def test_columns_parted_by_spaces_with_a_named_outcome(likelihood):
    text = "# b   end\n" + "".join(f"  {b}   {int(end)}\n" for b, end in zip(B, FORWARD, strict=True))
    assert str(kb.maximize_likelihood({"b": B}, FORWARD, bootstrap=0)) in likelihood(text, "--outcome", "END")


def test_saved_files_keep_names_as_text_and_are_never_overwritten(likelihood, tmp_path):
    text = TEXT.replace("b (Å)", "=$b_{$")
    likelihood(text, "--table", "ranking.csv", "--plot", "fit.png", "--search", "exhaustive", "--max-terms", "2")
    rows = list(csv.DictReader((tmp_path / "ranking.csv").read_text().splitlines()))
    assert len(rows) == 4 and rows[0]["term_1"] == "'=$b_{$"
    assert float(rows[0]["transition_state"]) == pytest.approx(3, abs=3 * float(rows[0]["transition_state_error"]))
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")
    assert "overwritten" in likelihood(text, "--table", "shots.csv", code=1)


def test_a_run_directory(likelihood, tmp_path):
    options = {"order_parameters": {"x": well.x_of, "y": well.y_of}, "interval": 1, "workers": 1, "seed": 1}
    run = kb.shoot(well.simulation(), well.A, well.B, out=tmp_path / "run", shots=120, chains=2, **options)
    late = np.arange(120) % 60 >= 10
    fit = kb.maximize_likelihood({"x": run.cvs["x"][late]}, run.reached_b[late], chains=run.chain[late], bootstrap=0)
    assert str(fit) in likelihood(run.out, "--discard", "10", "--only", "x*")
    assert "velocity coefficient" in likelihood(run.out, "--model", "inertial", "--ignore", "y")


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (TEXT.replace("forward", "end"), [], "--outcome"),
        (TEXT.replace(",A\n", ",C\n", 1), [], r"line \d+: column 'backward' holds 'C'"),
        (TEXT.replace(f",{B[7]},", ",3.1 nm,"), [], "line 9: .* holds '3.1 nm'"),
        (TEXT.replace(f",{B[7]},", ',"3,100",'), [], "decimals or thousands"),
        (TEXT + "300,1\n", [], "line 302: there are 2 values for 7"),
        (TEXT.replace("shot", "noise"), [], "more than one column"),
        (TEXT.replace("backward", "outcome"), [], "differ; choose one"),
        (TEXT.partition("\n")[0], [], "no shots"),
        (TEXT, ["--only", "c"], "matches no candidate"),
        (TEXT, ["--ignore", "c"], "no column 'c'"),
        (TEXT, ["--ignore", "backward", "--model", "transition_path"], "needs a column named backward"),
        (TEXT, ["--plot", "fit.doc"], "must end in"),
        (TEXT, ["--with-rates"], "is for ATESA"),
        (ATESA + "A <- 0.1\n", [], "line 301: there are 2 values where line 1 has 5"),
        (ATESA + "C <- 1 2 3 4\n", [], "line 301: .* does not begin with"),
        (ATESA.replace(" \n", " 1\n"), ["--with-rates"], "an odd number"),
        (FIELDS.format("") + " 0 1 2 3\n", [], "no outcomes"),
        (FIELDS.format(" basin") + " 0 1 2 3 2\n 0 1 2 3 3\n", [], "line 5: .* two basins"),
        (FIELDS.format(" basin") + FIELDS.format(" d2 basin"), [], "line 4: the FIELDS change"),
        (FIELDS.format("") + "#! SET COMMITTED TO BASIN 1\n", [], "no row before it"),
    ],
    ids=range(20),
)
def test_bad_input(likelihood, text, options, message):
    assert re.search(message, likelihood(text, *options, code=1))
