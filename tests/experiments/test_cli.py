import runpy
import subprocess
import sys

import pytest
from matplotlib import image


def run(folder, *arguments):
    command = [sys.executable, "-m", "solit_sklearn", *arguments]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)


@pytest.mark.slow
def test_demo(tmp_path):
    result = run(tmp_path, "demo")
    assert result.returncode == 0, result.stderr
    taken, restored, told = (float(line.split()[-1]) for line in result.stdout.splitlines()[2:5])
    assert restored > max(taken + 5, told - 0.3)
    assert image.imread(tmp_path / "solit_demo.png").std() > 0.1


@pytest.mark.slow
def test_paper(tmp_path):
    result = run(tmp_path, "paper", "--draws", "20")
    assert result.stdout.count("price_of_adaptation") == 9
    assert len(list(tmp_path.glob("paper_figures/figure?.png"))) == 4


def test_mistake_is_one_line(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["solit_sklearn", "paper", "--draws", "0"])
    monkeypatch.delitem(sys.modules, "solit_sklearn.__main__", raising=False)
    with pytest.raises(SystemExit) as stop:
        runpy.run_module("solit_sklearn", run_name="__main__")
    assert stop.value.code == 1
    assert capsys.readouterr().err == "error: n_draws must be an integer >= 1; got 0.\n"
