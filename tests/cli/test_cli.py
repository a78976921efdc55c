import os
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import jmmc
from jmmc._cli.main import main
from jmmc._cli.output import csv_bytes, png_bytes
from jmmc._results.figures import parameters as plots
from jmmc._results.record import Record
from jmmc._sampling.warmup import tempering

MODEL = """
import jmmc
from numpyro import distributions as dist
model = jmmc.Model(lambda t, y, p: -p["k"] * y, 1.0, lambda t, y, p: {"y": dist.Normal(y, 0.1)},
                   {"k": dist.LogNormal()})
"""


def command(*arguments, cwd):
    env = os.environ | {"XDG_CACHE_HOME": str(cwd / "cache"), "JMMC_CACHE": ""}
    return subprocess.run(
        [sys.executable, *arguments], cwd=cwd, env=env, capture_output=True, text=True
    )


def test_a_console_that_lacks_a_letter_still_gets_the_answer(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONIOENCODING", "ascii")
    (tmp_path / "m.py").write_text(MODEL.replace('"y"', '"λ"'), encoding="utf-8")
    (tmp_path / "d.csv").write_text("t\n1\n")
    done = command("-m", "jmmc", "predict", "m.py", "prior", "d.csv", cwd=tmp_path)
    assert done.returncode == 0 and r"\u03bb" in done.stdout, done.stderr
    assert "λ" in (tmp_path / "jmmc-predict/prediction.csv").read_text(encoding="utf-8")


def test_demo(tmp_path, monkeypatch):
    monkeypatch.delenv("XLA_FLAGS")
    done = command("-m", "jmmc", "demo", cwd=tmp_path)
    assert done.returncode == 0 and "Verdict: ok" in done.stdout, done.stderr
    out = tmp_path / "jmmc-demo"
    assert len(list(out.glob("*.png"))) == 3 and jmmc.load(out / "posterior.nc").ok
    table = pd.read_csv(out / "summary.csv", index_col=0)
    assert (abs(table["mean"] - [10, 8 / 3, 28]) < 4 * table["sd"]).all()


@pytest.mark.slow
def test_a_result_that_is_not_ok_exits_with_3(tmp_path):
    (tmp_path / "m.py").write_text(MODEL)
    (tmp_path / "d.csv").write_text("t,y\n1,0.4\n")
    done = command(
        "-m", "jmmc", "fit", "m.py", "d.csv", "--draws=4", "--chains=16", "--out", "o", cwd=tmp_path
    )
    assert (
        done.returncode == 3 and "NOT OK" in done.stdout and (tmp_path / "o/posterior.nc").exists()
    )


@pytest.mark.slow
def test_the_cache_changes_no_draw_and_notices_a_changed_constant(tmp_path, monkeypatch):
    (tmp_path / "m.py").write_text("import os" + MODEL.replace("1.0", "float(os.environ['Y0'])"))
    (tmp_path / "d.csv").write_text("t,y\n1,0.4\n")

    def rates(start):
        monkeypatch.setenv("Y0", start)
        done = command("-m", "jmmc", "fit", "m.py", "d.csv", "--draws=25", cwd=tmp_path)
        assert done.returncode == 0, done.stderr
        written = {path: path.stat().st_ino for path in tmp_path.glob("cache/jmmc/*.program")}
        return jmmc.load(tmp_path / "jmmc-fit/posterior.nc").draws["k"], written

    (first, written), (again, still), (other, _) = rates("1"), rates("1"), rates("100")
    assert written and still == written and (first == again).all()
    assert np.median(other) == pytest.approx(np.log(100 / 0.4), abs=0.1)


def test_help_does_not_import_jax(tmp_path):
    done = command("-X", "importtime", "-m", "jmmc", "--help", cwd=tmp_path)
    assert "kinetic" in done.stdout and "argparse" in done.stderr and " jax" not in done.stderr


@pytest.fixture
def in_process(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("jmmc._cli.main._configure_jax", lambda cache: None)
    monkeypatch.setattr(sys, "path", list(sys.path))
    return lambda line: main([*line.split(), "--no-progress"])


@pytest.mark.parametrize(
    "model, data, message",
    [
        (MODEL, None, "Cannot read the data file d.csv"),
        (MODEL, "t,x\n1,2\n", "no column 'y'"),
        (MODEL, "t,y\n1,high\n", "line 2, column 'y': 'high'"),
        (None, "t,y\n1,2\n", "no model file m.py"),
        ("\n1 / 0", "t,y\n1,2\n", "line 2) failed with ZeroDivisionError"),
        ("def f(:", "t,y\n1,2\n", "SyntaxError"),
        ("x = 1", "t,y\n1,2\n", "defines no `model`"),
        (MODEL.replace('p["k"]', 'p["q"]'), "t,y\n1,2\n", "'q', which has no prior"),
    ],
)
def test_bad_input_is_one_message_and_loses_nothing(
    model, data, message, in_process, tmp_path, capsys
):
    for name, text in {"m.py": model, "d.csv": data, "summary.csv": "earlier"}.items():
        if text:
            (tmp_path / name).write_text(text)
    assert in_process("fit m.py d.csv --out .") == 2
    error = capsys.readouterr().err
    assert message in error and error.count("\n") == 1
    assert (tmp_path / "summary.csv").read_text() == "earlier"


@pytest.mark.slow
def test_paper(in_process, tmp_path):
    assert in_process("paper fixed-gradient --gradient one-step -T 1 -N 50 -K 50 --chains 2") == 0
    table = pd.read_csv(tmp_path / "jmmc-paper/summary.csv")
    assert " ".join(table) == "experiment parameter mean sd on_wall accepted macro_share"
    assert in_process("paper nonsense") == 2 and in_process("kinetic --cells 1000000") == 2


def test_users_text_stays_text():
    names = ["=cmd()", r"$\oops{$"]
    assert (
        csv_bytes(pd.DataFrame({"mean": [-1, 2]}, names), True).decode().split()[1] == "'=cmd(),-1"
    )
    draws = dict(zip(names, np.random.default_rng(0).normal(size=(2, 4, 50)), strict=True))
    record = Record(draws, [], [], None, None, {}, {})
    for plot in (plots.corner, plots.traces, plots.marginals):
        assert png_bytes(plot(record)).startswith(b"\x89PNG")


def test_predict_and_the_report(in_process, tmp_path):
    (tmp_path / "m.py").write_text(MODEL)
    (tmp_path / "d.csv").write_text("t,y\n1,0.4\n2,0.15\n")
    (tmp_path / "new.csv").write_text("who,t\n=cmd(),3\n")
    assert in_process("fit m.py d.csv --out .") == 0
    assert (tmp_path / "report.html").read_text(encoding="utf-8").count("data:image/png") == 3
    for result in ("prior", "posterior.nc"):
        assert in_process(f"predict m.py {result} new.csv --by who") == 0
    row = pd.read_csv(tmp_path / "jmmc-predict/prediction.csv").iloc[0]
    expected = np.exp(-3 * jmmc.load(tmp_path / "posterior.nc").draws["k"]).mean()
    assert row["who"] == "'=cmd()" and abs(row["mean"] - expected) < 5 * row["sd"] / 1000**0.5
    assert (tmp_path / "jmmc-predict/prediction.png").read_bytes().startswith(b"\x89PNG")
    (tmp_path / "m.py").write_text(MODEL + 'def later(t, p): return {"k": p["k"] * (t > 1)}')
    assert in_process("predict m.py posterior.nc new.csv --change k=0.5 --change later") == 0
    means = pd.read_csv(tmp_path / "jmmc-predict/prediction.csv", index_col="scenario")["mean"]
    expected = np.exp(-2 * jmmc.load(tmp_path / "posterior.nc").draws["k"]).mean()
    assert np.allclose(means[["k=0.5", "later"]], [np.exp(-1.5), expected], 0, 0.6 / 1000**0.5)
    assert in_process("predict m.py posterior.nc new.csv --change sooner") == 2
    (tmp_path / "m.py").write_text(MODEL.replace("1.0", "2.0"))
    assert in_process("predict m.py posterior.nc new.csv") == 2


def test_ctrl_c_writes_what_the_run_has(in_process, tmp_path, monkeypatch):
    def interrupted(*args):
        signal.raise_signal(signal.SIGINT)
        return temper(*args)

    temper = tempering.temper
    monkeypatch.setattr(tempering, "temper", interrupted)
    (tmp_path / "m.py").write_text(MODEL)
    (tmp_path / "d.csv").write_text("t,y\n1,0.4\n2,0.15\n")
    assert in_process("fit m.py d.csv --out .") == 130
    result = jmmc.load(tmp_path / "posterior.nc")
    assert "cut short by Ctrl-C" in result.warnings[0] and (tmp_path / "report.html").exists()
    assert abs(np.median(result.draws["k"]) - 0.93) < 0.2
    assert in_process("fit m.py d.csv --out . --approximate --draws 5") == 2
    assert in_process("fit m.py d.csv --out . --approximate --seconds 600") in (0, 3)
    assert "importance sample" in " ".join(jmmc.load(tmp_path / "posterior.nc").notes)
