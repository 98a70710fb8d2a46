import csv
import re
from collections import deque

import numpy as np
import pytest
from matplotlib.image import imread

from covnet.estimation import effective_rank
from sensors_sim.cli import main
from sensors_sim.paper import images
from sensors_sim.paper.experiment import Method, Population, coins


@pytest.fixture(scope="module")
def small():
    """The stand-in at a sixteenth of its pixels."""
    return images.stand_in()[:2000].reshape(-1, 28, 28)[:, 1::4, 1::4].reshape(2000, 49)


def test_without_data_it_says_so_and_writes_the_figure_and_the_table(small, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(images, "stand_in", lambda: small)
    assert main(["paper", "--trials", "2", "--out", str(tmp_path / "new")]) == 0
    output = capsys.readouterr()
    assert "synthetic stand-in" in output.err
    assert imread(tmp_path / "new/paper.png").std() > 0
    with (tmp_path / "new/paper.csv").open() as file:
        last = {tuple(row[:3]): float(row[4]) for row in csv.reader(file) if row[3] == "2000"}
    assert last["1", "uniform", "1.0"] < last["1", "active", "0.25"] < last["1", "uniform", "0.25"]
    assert f"{last['1', 'active', '0.25']:.3f}" in output.out


def test_the_service_gives_the_librarys_estimate(small, tmp_path, capsys):
    np.savez(tmp_path / "eights.npz", x=small)
    data = ["--data", str(tmp_path / "eights.npz")]
    assert main(["paper", *data, "--trials", "1", "--live", "--out", str(tmp_path)]) == 0
    assert float(re.search(r"differ by (\S+)\.", capsys.readouterr().out)[1]) < 1e-9


def test_a_folder_that_cannot_be_made_is_refused_before_the_trials(tmp_path, capsys):
    (tmp_path / "file").touch()
    assert main(["paper", "--out", str(tmp_path / "file")]) == 1
    assert "choose another --out" in capsys.readouterr().err


def test_the_eights_give_the_papers_figures(data_dir):
    pixels = images.read_eights([data_dir / "mnist_eights.npz"])
    clear, noisy = Population(pixels, 1), Population(pixels, 10)
    assert [effective_rank(each.covariance) for each in (clear, noisy)] == pytest.approx(
        [9.08, 17.86], abs=0.01
    )
    uniform, active = (
        clear.error(deque(clear.estimates(clear.draw(0, 0), Method(plan, 0.25), coins(0, 0)), 1)[0])
        for plan in ("uniform", "active")
    )
    assert uniform == pytest.approx(0.30, abs=0.01)
    assert active <= 0.22
