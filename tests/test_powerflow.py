"""Our power flows against OpenDSS."""

import csv
import json
import shutil

import numpy as np
import pytest
from support import plain_opendss

import feederproof as fp
from feederproof.powerflow.ac import AcPowerFlow
from feederproof.powerflow.circuit import Circuit

IEEE = [
    "13Bus/IEEE13Nodeckt.dss",
    "34Bus/ieee34Mod1.dss",
    "37Bus/ieee37.dss",
    "123Bus/IEEE123Master.dss",
]


@pytest.mark.parametrize("master", IEEE)
def test_ac_matches_opendss(cli, corpus, tmp_path, master):
    done = cli("powerflow", corpus / "ieee" / master, "--out", "v.csv", "--json")
    # The masters hold commands that write files, so the engine gets a copy.
    for name in ("13Bus", "34Bus", "37Bus", "123Bus"):
        shutil.copytree(corpus / "ieee" / name, tmp_path / name, copy_function=shutil.copyfile)
        (tmp_path / name).chmod(0o755)
    for file in (corpus / "ieee").glob("*.*"):
        shutil.copyfile(file, tmp_path / file.name)
    engine = plain_opendss.compiled(
        tmp_path / master, "Set Tolerance=1e-10 MaxIterations=200 MaxControlIter=100", "Solve"
    )
    expected = plain_opendss.node_volts(engine)
    with (tmp_path / "v.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == len(expected)
    for row in rows:
        ours = float(row["v_volts"]) * np.exp(1j * np.radians(float(row["angle_deg"])))
        base = float(row["v_volts"]) / float(row["v_pu"])
        assert abs(ours - expected[f"{row['bus']}.{row['node']}"]) / base < 1e-5
    loss_kw = engine.Circuit.Losses()[0] / 1e3
    assert json.loads(done.out)["loss_kw"] == pytest.approx(loss_kw, rel=1e-4)


def test_linear_model_is_lindist3flow_on_a_line(cli, tmp_path):
    r = np.array([[0.46, 0.1, 0.11], [0.1, 0.47, 0.12], [0.11, 0.12, 0.45]])
    x = np.array([[0.7, 0.3, 0.26], [0.3, 0.68, 0.24], [0.26, 0.24, 0.71]])
    power = np.array([900 + 300j, 400 + 250j, 650 + 100j])

    def matrix(values):
        return "[" + "|".join(" ".join(map(str, row)) for row in values) + "]"

    (tmp_path / "f.dss").write_text(
        "New Circuit.c BasekV=12.47 Bus1=a R1=0 X1=1e-7 R0=0 X0=1e-7\n"
        f"New Line.l Bus1=a Bus2=b RMatrix={matrix(r)} XMatrix={matrix(x)} "
        f"CMatrix={matrix(0 * r)}\n"
        + "".join(
            f"New Load.d{k} Bus1=b.{k} Phases=1 kV=7.2 kW={s.real} kvar={s.imag}\n"
            for k, s in enumerate(power, 1)
        )
    )
    cli("powerflow", "f.dss", "--model", "linear", "--out", "v.csv")
    with (tmp_path / "v.csv").open() as file:
        ours = [float(row["v_volts"]) for row in csv.DictReader(file) if row["bus"] == "b"]
    # w_to = w_from - M_P p - M_Q q, with the usual +-sqrt(3) coupling between phases.
    sign = np.array([[0, 1, -1], [-1, 0, 1], [1, -1, 0]]) * 3**0.5
    scale = 3 * np.eye(3) - 1
    drop = (scale * r + sign * x) @ power.real + (scale * x - sign * r) @ power.imag
    assert ours == pytest.approx(np.sqrt(12470**2 / 3 - 1e3 * drop), rel=1e-7)


def test_a_batch_equals_its_samples_solved_one_by_one(corpus):
    flow = AcPowerFlow(Circuit(fp.read(corpus / "ieee/123Bus/IEEE123Master.dss")))
    factors = np.random.default_rng(0).uniform(0.9, 1.1, (91, 40)) * np.linspace(0.1, 1.8, 40)
    alone = np.hstack([flow.solve(column[:, None]).voltage for column in factors.T])
    assert abs(flow.solve(factors).voltage - alone).max() < 1e-8
