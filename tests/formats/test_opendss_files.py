"""OpenDSS files as they come: what is repaired, what is refused, and what must never happen."""

import json
from pathlib import Path

import pytest
from support.voltages import gap_between, gap_to_opendss, notes

import feederproof as fp
from feederproof.interop.findings import Findings
from feederproof.interop.opendss import child, files
from feederproof.interop.opendss.engine import fresh_engine
from feederproof.interop.opendss.screen import Vocabulary
from feederproof.interop.opendss.script import flatten

FAR = "New Load.x Bus1=b kV=12.47 kW=400\n"


def listing(folder):
    return sorted(path for path in folder.rglob("*"))


def test_windows_names_and_encodings(master):
    plain = fp.read(master("New Line.l Bus1=a Bus2=école\n" + FAR.replace("=b", "=école")))
    path = master('Redirect "SUB dir\\LINES"\nRedirect "C:\\Old PC\\x\\loads.DSS"')
    (path.parent / "sub dir").mkdir()
    (path.parent / "sub dir" / "Lines.dss").write_bytes(
        "/* Größe\r\n*/\r\nNew Line.l Bus1=a ! one\r\n~ Bus2=ÉCOLE // two\r\n".encode("cp1252")
    )
    (path.parent / "Loads.dss").write_text(FAR.replace("=b", "=École"), encoding="utf-16")
    network = fp.read(path)
    assert gap_between(plain, network) < 1e-12
    assert len(network.files) == 3
    assert "another computer's path" in notes(network)


def test_data_files_coordinates_and_variables(master):
    path = master("""var @kw=250 @shape="Day.CSV"
New LoadShape.s NPts=2 Mult=(file=@shape col=2 header=yes)
New LoadShape.marked NPts=2 CSVFile=marked.csv
New LoadShape.gone NPts=2 Mult=(file=gone.csv) Action=normalize
New Load.x Bus1=a kV=12.47 kW=@kw Daily=s
New Load.y Bus1=a kV=12.47 Daily=marked
New Load.z Bus1=a kV=12.47 Daily=gone
Set DataPath=C:\\Temp
BusCoords XY.csv
BusCoords absent.csv""")
    (path.parent / "day.csv").write_text("h,m\n1,0.5\n2,0.7\n")
    (path.parent / "marked.csv").write_text("0.2\n0.3\n", encoding="utf-8-sig")
    (path.parent / "xy.csv").write_text("bus,x,y\nS, 1, 2\nA 3.5 4\n", encoding="utf-16")
    network = fp.read(path)
    assert network.find("Load.x").kw == 250
    assert {name: list(s.p) for name, s in network.shapes.items()} == {
        "s": [0.5, 0.7],
        "marked": [0.2, 0.3],
    }
    assert network.coordinates == {"s": (1, 2), "a": (3.5, 4)}
    assert "coordinates file is missing" in notes(network)
    with pytest.raises(fp.InputError, match=r"no data for LoadShape\.gone"):
        fp.run(fp.Study(problem="partition", feeder=network, loads={"hour": 1}))


@pytest.mark.parametrize("ohms", ["0", "1e-12"])
@pytest.mark.parametrize("state", ["", "Enabled=no"])
def test_a_switch_with_no_impedance_is_floored(master, ohms, state):
    def switch(r):
        wires = f"R1={r} R0={r} X1=0 X0=0 C1=0 C0=0 Length=1"
        return master(f"New Line.t Bus1=a Bus2=b Switch=yes {wires} {state}\n{FAR}CalcV")

    network = fp.read(switch(ohms))
    assert "Given 1e-6 ohm, having next to none Line.t" in notes(network)
    assert gap_to_opendss(network, switch("1e-6")) < 1e-7


def test_other_repairs_are_listed(master):
    network = fp.read(
        master("""New Recloser.r MonitoredObj=Line.nowhere
~ PhaseTrip=100
New Transformer.t Buses=[a b] Conns=[wye delta] kVs=[12.47 0.48]
New Generator.g Bus1=b kV=0.48 kW=100
New Storage.s Bus1=a kV=12.47 %Idlingkvar=0 kWhRated=77
New Load.off Bus1=a kV=12.47 kW=5000
Open Load.off 1
Disable Line.misspelt""")
    )
    for expected in ("is not defined recloser.r", "three-wire Generator.g", "open Load.off"):
        assert expected in notes(network)
    assert "never defines have no effect Line.misspelt" in notes(network)
    assert network.find("Storage.s").capacity_kwh == 77
    assert [load.name for load in network.loads] == ["Load.base"]


def test_a_late_base_frequency_holds_from_the_start(master, tmp_path):
    early = fp.read(master(head="Set DefaultBaseFrequency=50\n" + master().read_text()))
    late = fp.read(master("Set DefaultBaseFrequency=50"))
    assert (late.frequency_hz, fp.read(master()).frequency_hz) == (50, 60)
    assert gap_between(early, late) < 1e-12
    checks = {"samples": 3, "opendss_samples": 2}
    assert fp.run(fp.Study(problem="partition", feeder=late, validation=checks)).passed


def test_nothing_is_written_run_or_loaded(master, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    path = master(f"""New LoadShape.s NPts=2 Mult=[1 2] act=dblsave
New LoadShape.t NPts=2 Mult=[1 2] DblFile=absent.dbl sngsave
New Generator.g Bus1=a kV=12.47 userm=absent.so debug=yes
Open Line.main 1
Close Line.main 1
Generator.g.ShaftModel=absent.so
var @trace=debugtrace
Select Generator.g
~ @trace=yes
New EnergyMeter.m Element=Line.main
Edit EnergyMeter.m Action=zonedump
Set DataPath="{tmp_path}/new" Recorder=yes Demand=yes QueryLog=yes TraceControl=yes
Solve Mode=daily
Show voltages
Exp voltages "{tmp_path}/v.csv"
Save circuit Dir="{tmp_path}/saved"
Dump
DOScmd mkdir "{tmp_path}/made"
Plot profile""")
    before = listing(tmp_path)
    network = fp.read(path)
    checks = {"samples": 2, "opendss_samples": 1}
    assert fp.run(fp.Study(problem="partition", feeder=network, validation=checks)).passed
    assert listing(tmp_path) == before
    assert Path.cwd() == tmp_path
    script = "\n".join(network.script).lower()
    assert not [word for word in ("absent", "trace", "save", "dump", "demand") if word in script]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Redirect Master.dss", r"Master\.dss:4: the redirects loop back"),
        ("Redirect absent.dss", r"Master\.dss:4: no file absent\.dss"),
        ("New Load.base Bus1=a", r"Master\.dss:4: OpenDSS says: .*[Dd]uplicate"),
        ("Nwe Load.x", r"Master\.dss:4: 'Nwe' is no OpenDSS command"),
        ("New Laod.x", "Did you mean load"),
        ("New Isource.i Bus1=a Amps=50", r"Isource\.i: it cannot be modelled"),
        ("New Generator.g Bus1=a Model=6", r"Generator\.g: its model is in a library"),
        ("Open Load.base 1 2", r"Load\.base: only some of its conductors"),
        ("Disable Vsource.source", "no source in service"),
        ("New Load.x Bus1=a kV=0", r"Load\.x: its"),
        ("New Vsource.v Bus1=b Frequency=50\nNew Vsource.w Bus1=c Frequency=25", "one frequency"),
    ],
)
def test_bad_files_get_the_place_and_the_cause(master, text, message):
    with pytest.raises(fp.InputError, match=message):
        fp.read(master(text))


def test_all_faults_are_reported_at_once(cli, master):
    done = cli("inspect", master("New Line.x LineCode=none\n~ Bus1=a\nFrob\nNew Load.y kW=lots"))
    assert done.status == 2
    assert sorted(line.split(":")[1] for line in done.err.splitlines()) == ["4", "6", "7"]


def test_files_that_are_no_feeder(master, tmp_path):
    for content, message in (
        (b"", "defines no circuit"),
        (b"\x80\x04\x95 a pickle", "pandapower.to_json"),
        (bytes(range(256)) * 9, "not a text file"),
        (b'{"line": {}}', r"\[onm\] table"),
        (b'{"bus": ', "not valid JSON"),
    ):
        (tmp_path / "feeder.txt").write_bytes(content)
        with pytest.raises(fp.InputError, match=message):
            fp.read(tmp_path / "feeder.txt")


def test_redirects_are_bounded(master, monkeypatch):
    path = master("Redirect 0.dss")
    for k in range(40):
        (path.parent / f"{k}.dss").write_text(f"Redirect {k + 1}.dss\n")
    with pytest.raises(fp.InputError, match="over 32 deep"):
        fp.read(path)
    (path.parent / "0.dss").write_text("Redirect 1.dss\n" * 50)
    (path.parent / "1.dss").write_text("")
    monkeypatch.setattr(files, "MAX_FILES", 50)
    with pytest.raises(fp.InputError, match="more than 50 files"):
        flatten(path, Vocabulary(fresh_engine()), Findings(path))


def test_we_outlive_an_engine_that_is_stopped(master, monkeypatch):
    fp.read(master())  # so that the child is ready
    monkeypatch.setattr(child, "MAX_SECONDS", 1.0)
    with pytest.raises(fp.InputError, match=r"Master\.dss:6: OpenDSS crashed here, or ran beyond"):
        fp.read(
            master("Set NumAllocIterations=2000000000\nNew EnergyMeter.m Line.main\nAllocateLoads")
        )
    monkeypatch.undo()
    assert len(fp.read(master()).loads) == 1


def test_inspect_compares_with_the_engine_and_counts_real_nodes(cli, master):
    path = master(
        "New Line.p Phases=1 Bus1=a.1 Bus2=b.1\nNew Line.q Phases=1 Bus1=a.1 Bus2=c.1\n"
        "New Line.tie Bus1=b Bus2=c Switch=yes Enabled=no\n"
        "New Line.drawn Bus1=s Bus2=a_OPEN Switch=yes"
    )
    found = json.loads(cli("inspect", path, "--json").out)
    assert found["nodes"] == 3 + 3 + 1 + 1 + 3
    assert 0 < found["opendss"]["max_difference_pu"] < 1e-6
    assert "Line.drawn to a" in cli("inspect", path).out
