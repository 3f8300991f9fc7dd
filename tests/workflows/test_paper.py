import numpy as np
import pandas as pd
import pytest
from PIL import Image

import qrff_dask as qd
from workflows.paper.__main__ import main
from workflows.paper.experiments import EXPERIMENTS, ridge
from workflows.paper.methods import Draw
from workflows.paper.report.figures import FIGURES
from workflows.paper.report.tables import decay_rates

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("paper")
    main(["-o", str(path), "--quick", "--workers", "1"])
    return path


def records(folder, name):
    return pd.read_csv(folder / f"{name}.csv")


def means(folder, name, m, column="value"):
    table = records(folder, name)
    return table[table.m == m].groupby(["method", "bits"])[column].mean()


def test_every_figure_and_table_is_written(folder):
    for title in (title for figures in FIGURES.values() for title in figures):
        with Image.open(folder / f"paper-{title}.png") as image:
            assert len(image.getcolors()) > 50
    assert {path.stem for path in folder.glob("*.md")} == set(EXPERIMENTS)
    assert "| ΣΔ, r = 1 | 512 | 768 | 896 |" in (folder / "memory.md").read_text("utf-8")


def test_memory_follows_the_formulas(folder):
    stored = means(folder, "memory", 1920, "stored")
    assert stored["float", 32] == stored["semi", 1] == 32 * 1920
    for b in (1, 2, 3):
        for method in ("stochastic", "beta", "lloyd-max", "phase"):
            assert stored[method, b] == 1920 * b
        assert stored["sigma-delta-2", b] == 128 * np.ceil(np.log2((2**b - 1) * 8**2 + 1))
    assert stored["beta-golden", 1] == 160 * 10


def test_estimates_follow_the_kernel(folder):
    table = records(folder, "scatter")
    errors = (table.value - table.exact).groupby([table.method, table.bits])
    rms = errors.apply(lambda gaps: np.sqrt(np.mean(gaps**2)))
    assert (rms.xs(3, level="bits") < 0.05).all()
    assert rms["semi", 1] < 0.025 < 0.06 < rms["universal", 1]


def test_the_semi_quantized_estimate_is_the_papers(rng):
    draw = Draw(rng.normal(size=(20, 3)), 0.5, 7)
    _, encoder = draw.plain(64)
    z = encoder.rff(draw.X)
    estimate = encoder.transform(draw.X) @ draw.rounded(1, 64).T
    np.testing.assert_allclose(estimate, np.pi / (2 * 64) * z @ np.sign(z).T, atol=1e-5)


def test_ridge_is_the_dual_solution_without_an_intercept(rng):
    train, support, test = rng.normal(size=(3, 30, 8))
    y_train, y_test = 5 + rng.normal(size=(2, 30))
    dual = np.linalg.solve(train @ train.T + np.eye(30), y_train)
    score = ridge.learn(train, y_train, y_test)
    for used in (train, support):
        assert score(used, test) == pytest.approx(np.mean((test @ used.T @ dual - y_test) ** 2))


def test_ridge_errors(folder):
    error = means(folder, "ridge", 480)
    assert 0.22 < error["float", 32] < 0.31
    assert error["float", 32] < error["beta", 1] < 0.4 < error["stochastic", 1] < 0.8
    assert error["beta", 1] < error["semi-test", 1] < error["semi-train", 1]
    assert error["stochastic", 3] < error["stochastic", 2] < error["stochastic", 1]


def test_svm_accuracies(folder):
    accuracy = means(folder, "svm", 240)
    assert accuracy["float", 32] > 0.96
    assert 0.7 < accuracy["sigma-delta-2", 1] < accuracy["stochastic", 1] < accuracy["lloyd-max", 1]
    assert (accuracy.xs(3, level="bits") > 0.94).all()


def test_power_and_the_two_hypotheses(folder):
    power, null, statistic = (
        means(folder, "power", 240, column) for column in ("value", "null", "statistic")
    )
    assert (power.xs(3, level="bits") > 0.8).all()
    exact = means(folder, "power", 0, "statistic").item()
    for method in (("float", 32), ("semi", 1)):
        assert statistic[method] == pytest.approx(exact, rel=0.1)
        # Under the null hypothesis the mean is 2/n·(1 − E k), and E k is about 0.06.
        assert null[method] == pytest.approx(2 / 60 * 0.94, rel=0.35)


def test_decay_is_polynomial_for_sigma_delta_and_exponential_for_beta(folder):
    rates = decay_rates(records(folder, "decay"))
    for b in (2, 3):
        for order in (1, 2):
            assert rates["sigma-delta", order, b] == pytest.approx(order - 0.5, abs=0.15)
        for beta in (1.1, 1.5, 1.9):
            assert rates["beta", beta, b] == pytest.approx(beta, abs=0.07)


def test_spectral_errors_fall_to_those_of_floats(folder):
    table = records(folder, "spectral").set_index(["bits", "block"])
    assert table.bound[1, 16] == pytest.approx((8 + 26 / (3 * 1024)) / 16)
    assert 1 < table.delta_2[1, 2] < table.bound[1, 2]
    assert table.delta_2[3, 16] == pytest.approx(table.delta_2[32, 1], abs=0.15)


def test_the_budget_is_equal_and_floats_waste_it(folder):
    table = records(folder, "budget").set_index("quantizer")
    assert set(table.stored) == {192}
    assert table.ridge.idxmax() == table.svm.idxmin() == "Unquantized()"


def test_m_must_fill_whole_blocks():
    with pytest.raises(ValueError, match="multiple of the block"):
        Draw(np.eye(2), 1.0, 0).of_cosines(qd.Beta(block=4), 10)


def test_a_cluster_gives_the_same_numbers(folder, cluster, tmp_path):
    address = cluster.scheduler.address
    main(["-o", str(tmp_path), "--quick", "--only", "spectral", "--scheduler", address])
    pd.testing.assert_frame_equal(records(tmp_path, "spectral"), records(folder, "spectral"))


def test_redrawing_reads_the_saved_numbers(folder, tmp_path):
    arguments = ["-o", str(tmp_path), "--redraw", "--only", "memory"]
    with pytest.raises(SystemExit, match="Run once without it"):
        main(arguments)
    records(folder, "memory").assign(stored=12345).to_csv(tmp_path / "memory.csv", index=False)
    main(arguments)
    assert "12,345" in (tmp_path / "memory.md").read_text("utf-8")
