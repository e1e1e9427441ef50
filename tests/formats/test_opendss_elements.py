"""Each kind of OpenDSS element: against the engine, and through the formats that we write."""

import numpy as np
import pytest
from support import plain_opendss
from support.voltages import gap_between, gap_to_opendss, notes

import feederproof as fp
from feederproof.network import Capacitor, Line, Transformer
from feederproof.network.admittance import admittance
from feederproof.network.shapes import powers

MATRICES = "RMatrix=[.4|.1 .5|.2 .1 .3] XMatrix=[.7|.3 .6|.2 .3 .8] CMatrix=[9|-2 8|-1 -2 9]"
UNEVEN = "\nNew Load.x Bus1=b.1.2 Phases=1 Conn=delta kV=4.16 kW=250 kvar=90"
FAR = "\nNew Load.x Bus1=b.2 Phases=1 kV=7.2 kW=400 kvar=150"


def two_winding(conns, more=""):
    return f"New Transformer.t Buses=[a b] Conns=[{conns}] kVs=[12.47 4.16] XHL=5 {more}{UNEVEN}"


ELEMENTS = {
    "wye-wye": two_winding("wye wye", "Taps=[1 1.025] %NoLoadLoss=0.3 %IMag=1.2"),
    "delta-wye": two_winding("delta wye"),
    "delta-wye lead": two_winding("delta wye", "LeadLag=lead"),
    "wye-delta": two_winding("wye delta"),
    "wye-delta lead": two_winding("wye delta", "LeadLag=lead"),
    "delta-delta": two_winding("delta delta"),
    "step-up": "New Transformer.t Buses=[b a] Conns=[delta wye] kVs=[4.16 12.47]" + UNEVEN,
    "neutral impedance": "New Transformer.t Buses=[a b.1.2.3.4] Conns=[delta wye] "
    "kVs=[12.47 4.16] Wdg=2 RNeut=2 XNeut=1\nNew Load.x Bus1=b.1 Phases=1 kV=2.4 kW=60",
    "three windings": "New Transformer.t Windings=3 Buses=[a b c] Conns=[wye wye delta] "
    "kVs=[12.47 4.16 0.48] kVAs=[1000 700 300] XHL=5 XHT=7 XLT=3" + UNEVEN,
    "four windings": "New Transformer.t Windings=4 Buses=[a b c d] Conns=[delta wye wye wye] "
    "kVs=[12.47 4.16 0.48 2.4] XSCArray=[5 7 8 4 5 6]" + UNEVEN,
    "centre tap": "New Transformer.t Phases=1 Windings=3 Buses=[a.2 b.1.0 b.0.2] "
    "kVs=[7.2 .12 .12] kVAs=[50 50 50] XHL=2 XHT=2 XLT=1.4\n"
    "New Load.x Bus1=b.1 Phases=1 kV=.12 kW=9\nNew Load.y Bus1=b.1.2 Phases=1 kV=.24 kW=20",
    "open wye, open delta": "New Transformer.t Phases=1 Buses=[a.1 b.1.2] kVs=[7.2 4.16]\n"
    "New Transformer.u Phases=1 Buses=[a.2 b.2.3] kVs=[7.2 4.16]" + UNEVEN,
    "two-phase unit": "New Transformer.t Phases=2 Buses=[a.1.2 b.1.2] kVs=[12.47 4.16]" + UNEVEN,
    "autotransformer": "New AutoTrans.t Windings=2 Buses=[a b] Conns=[s w] kVs=[12.47 4.16] "
    "kVAs=[2000 2000] XHX=4" + UNEVEN,
    "regulated autotransformer": "New AutoTrans.t Windings=2 Buses=[a b] Conns=[s w] "
    "kVs=[12.47 4.16] kVAs=[2000 2000] XHX=4\n"
    "New RegControl.r Transformer=t Winding=2 VReg=126 PTRatio=20 Band=1" + UNEVEN,
    "regulator": two_winding("wye wye") + "\nNew RegControl.r Transformer=t Winding=2 VReg=125 "
    "PTRatio=20 Band=1",
    "geometry with a neutral": "New WireData.w Rac=0.3 Runits=km GMRac=0.7 GMRunits=cm Diam=1.8 "
    "Radunits=cm NormAmps=500\nNew LineGeometry.g NConds=4 NPhases=4 Units=m "
    + " ".join(f"Cond={k + 1} Wire=w X={x} H={9 - k // 3}" for k, x in enumerate((0, 1, 2, 1)))
    + "\nNew Line.l Bus1=a.1.2.3.0 Bus2=b.1.2.3.4 Geometry=g Length=2 Units=km\n"
    "New Reactor.earth Phases=1 Bus1=b.4 Bus2=b.0 R=5 X=0\n"
    "New Load.x Bus1=b.1.4 Phases=1 kV=7.2 kW=400",
    "cable": "New CNData.c Rac=0.25 Runits=km GMRac=0.5 GMRunits=cm Diam=1.4 Radunits=cm k=13 "
    "DiaStrand=0.16 GMRStrand=0.06 RStrand=9 EpsR=2.3 InsLayer=0.5 DiaIns=2.7 DiaCable=3.3\n"
    "New LineGeometry.g NConds=1 NPhases=1 Units=m Cond=1 CNCable=c X=0 H=-1\n"
    "New Line.l Bus1=a.2 Bus2=b.2 Geometry=g Length=2 Units=km" + FAR,
    "switch with matrices": f"New Line.l Bus1=a Bus2=b {MATRICES} Length=2\n"
    "New SwtControl.c SwitchedObj=Line.l" + FAR,
    "loop with no switch": f"New Line.l Bus1=a Bus2=b {MATRICES}\nNew Line.m Bus1=s Bus2=b" + FAR,
    "one open conductor": "New Line.l Bus1=a Bus2=b C1=0 C0=0\nNew Line.m Bus1=s Bus2=b\n"
    "Open Line.l 2 2" + FAR,
    "series reactor": "New Reactor.r Bus1=a Bus2=b R=0.2 X=3" + FAR,
    "series capacitor": "New Capacitor.c Bus1=a Bus2=b Cuf=900" + FAR,
    "shunt reactors": "New Reactor.r Bus1=a kV=12.47 kvar=300\n"
    "New Reactor.d Bus1=a kV=12.47 kvar=200 Conn=delta",
    "capacitors": "New Capacitor.y Bus1=a kV=12.47 kvar=600 NumSteps=3 States=[1 1 0]\n"
    "New Capacitor.d Bus1=a kV=12.47 kvar=300 Conn=delta\n"
    "New Capacitor.f Bus1=a Bus2=a.4.4.4 kV=12.47 kvar=150\n"
    "New Capacitor.p Bus1=a.1.2 Phases=1 Conn=delta kV=12.47 kvar=100",
    "switched capacitor": "New Capacitor.c Bus1=a kV=12.47 kvar=600\nNew CapControl.k "
    "Capacitor=c Element=Line.main Type=voltage PTRatio=60 OnSetting=100 OffSetting=110",
    "load models": "\n".join(
        f"New Load.m{k} Bus1=a.{k % 3 + 1} Phases=1 kV={kv} kW=200 kvar=90 Model={k} "
        f"ZIPV=[.3 .3 .4 .2 .5 .3 .6]".replace(f"m{k}", f"m{k}_{j}")
        for k in range(1, 9)
        for j, kv in enumerate((6.6, 7.2, 8.2))
    ),
    "allocated load": "New Load.x Bus1=a kV=12.47 XfkVA=900 AllocationFactor=0.4 PF=0.9\n"
    "New Load.y Bus1=a kV=12.47 kWh=90000 CFactor=3\nSet LoadMult=0.8\n"
    "New Load.z Bus1=a kV=12.47 kW=300 Status=fixed",
    "grown load": "Set Year=5 %Growth=4",
    "load with RNeut": "New Load.x Bus1=a.1.4 Phases=1 kV=7.2 kW=90 RNeut=200\n"
    "New Reactor.earth Phases=1 Bus1=a.4 Bus2=a.0 R=5 X=0",
    "generator models": "\n".join(
        f"New Generator.g{k} Bus1=a kV=12.47 kW=200 kvar=70 Model={k}" for k in (1, 2, 4, 5, 7)
    ),
    "voltage-holding generator": "New Generator.g Bus1=a kV=12.47 kW=300 Model=3 Vpu=1.015 "
    "Maxkvar=3000 Minkvar=-3000",
    "PV and storage": "New PVSystem.p Bus1=a kV=12.47 Pmpp=500 kVA=520 Irradiance=0.8 PF=0.95\n"
    "New Storage.idle Bus1=a kV=12.47 kWRated=400 kVA=400 kWhRated=900\n"
    "New Storage.on Bus1=a kV=12.47 kWRated=400 kVA=400 kWhRated=900 kW=250\n"
    "New Storage.fill Bus1=a kV=12.47 kWRated=400 kVA=400 kWhRated=900 %Stored=40 kW=-150",
    "second source": "New Vsource.two Bus1=b BasekV=12.47 Angle=-1 Z1=[1 2] Z2=[2 3] Z0=[2 5]\n"
    "New Line.l Bus1=a Bus2=b" + FAR,
}


@pytest.mark.parametrize("kind", ELEMENTS)
def test_each_element_matches_the_engine_and_survives_conversion(master, tmp_path, kind):
    path = master(ELEMENTS[kind])
    network = fp.read(path)
    assert gap_to_opendss(network, path) < 1e-5

    fp.convert(network, tmp_path / "copy.dss")
    assert gap_to_opendss(network, tmp_path / "copy.dss") < 1e-5
    fp.convert(network, tmp_path / "copy.json", "pmd")
    assert gap_between(network, fp.read(tmp_path / "copy.json")) < 1e-5


@pytest.mark.parametrize(
    "kind", [k for k in ELEMENTS if k != "switched capacitor" and "auto" not in k]
)
def test_our_admittances_are_the_engines(master, kind):
    path = master(ELEMENTS[kind])
    network = fp.read(path)
    engine = plain_opendss.compiled(path, "Set MaxControlIter=200", "Solve")
    for branch in network.branches:
        assert engine.Circuit.SetActiveElement(branch.name) >= 0
        ours = admittance(branch)
        theirs = np.array(engine.CktElement.YPrim()).view(complex).reshape(ours.shape).T
        assert abs(ours - theirs).max() < 1e-8 * abs(theirs).max(), branch.name
    typed = {"Transformer": Transformer, "Line": Line}
    assert all(isinstance(b, typed.get(b.name.split(".")[0], object)) for b in network.branches)


@pytest.mark.parametrize(
    "opening",
    [
        "Open Line.t 1",
        "Open Line.t 2",
        "Edit Line.t Enabled=no",
        "Disable Line.t",
        "New SwtControl.c SwitchedObj=Line.t State=open",
        "New SwtControl.c SwitchedObj=Line.t Action=open Delay=0",
        "New Recloser.r MonitoredObj=Line.t State=open",
    ],
)
def test_every_way_to_open_a_switch(master, tmp_path, opening):
    path = master(f"New Line.t Bus1=a Bus2=b Switch=yes{FAR}\n{opening}")
    engine = plain_opendss.compiled(path, "Solve")
    assert plain_opendss.load_kw(engine)["Load.x"] < 1e-3
    network = fp.read(path)
    assert network.buses["b"].base_kv == pytest.approx(12.47 / 3**0.5)
    for name, to in (("copy.dss", "opendss"), ("copy.json", "pmd")):
        fp.convert(network, tmp_path / name, to)
        for each in (network, fp.read(tmp_path / name)):
            assert [(s.name, s.closed) for s in each.switches] == [("Line.t", False)]


def test_a_control_can_leave_a_capacitor_off(master):
    bank = fp.read(master(ELEMENTS["switched capacitor"])).get("Capacitor.c", Capacitor)
    assert (bank.controlled, bank.states) == (True, (False,))


def test_protection_never_trips(master):
    network = fp.read(master("New Fuse.f MonitoredObj=Line.main RatedCurrent=1\nSolve\nSet h=1"))
    assert network.lines[0].closed
    assert "held in their present state Fuse.f" in notes(network)


def test_taps_follow_the_files_own_solves(master):
    path = master(ELEMENTS["regulator"] + "\nSolve\nSet ControlMode=off\nSolve LoadMult=2.5")
    assert gap_to_opendss(fp.read(path), path) < 1e-5


def test_ratings_tell_where_they_came_from(master):
    network = fp.read(
        master("""New LineCode.rated R1=1 NormAmps=400
New LineCode.plain R1=1
New Line.coded Bus1=a Bus2=b LineCode=rated
New Line.unrated Bus1=a Bus2=c LineCode=plain
New Line.bare Bus1=a Bus2=d Switch=yes
New Line.exported Bus1=a Bus2=e Switch=yes
~ NormAmps=400 EmergAmps=600
New Line.heavy Bus1=a Bus2=f Switch=yes NormAmps=2000""")
    )
    assert {line.name[5:]: line.rating_origin for line in network.lines} == {
        "main": "given",
        "coded": "given",
        "unrated": "default",
        "bare": "default",
        "exported": "restated",
        "heavy": "given",
    }


SHAPED = """New LoadShape.even NPts=4 Interval=2 Mult=[.1 .9 1.4 .6] QMult=[.5 .5 1 1]
New LoadShape.uneven NPts=3 Interval=0 Hour=[1 4 9] Mult=[.4 1 .7]
New LoadShape.kw NPts=2 Interval=3 Mult=[120 80] QMult=[30 50] UseActual=yes
New Load.even Bus1=a kV=12.47 kW=100 kvar=40 Daily=even
New Load.uneven Bus1=a kV=12.47 kW=100 kvar=40 Yearly=uneven
New Load.kw Bus1=a kV=12.47 Yearly=kw
New Load.fixed Bus1=a kV=12.47 kW=100 Daily=even Status=fixed
New PVSystem.p Bus1=a kV=12.47 Pmpp=300 kVA=250 Yearly=even
Set LoadMult=0.9"""


@pytest.mark.parametrize("hour", [2, 3, 4, 6, 7.5, 11])
def test_shapes_give_the_engines_powers(master, hour):
    path = master(SHAPED)
    network = fp.read(path)
    start = f"Set Mode=yearly Number=1 StepSize={hour}h Tolerance=1e-9 MaxIterations=99"
    engine = plain_opendss.compiled(path, start, "Solve")
    loads, ders = powers(network, [hour])
    for device, kva in zip((*network.loads, *network.ders), (*loads[0], *-ders[0]), strict=True):
        engine.Circuit.SetActiveElement(device.name)
        drawn = np.array(engine.CktElement.Powers()).view(complex).sum()
        assert kva == pytest.approx(drawn, abs=1e-3), device.name


def test_a_study_picks_an_hour(master, tmp_path):
    checks = {"samples": 3, "opendss_samples": 1}
    study = {"problem": "partition", "feeder": master(SHAPED), "validation": checks}
    result = fp.run(fp.Study(**study, loads={"hour": 4}))
    result.write(tmp_path / "out")
    drawn = plain_opendss.load_kw(plain_opendss.compiled(tmp_path / "out" / "replay.dss"))
    assert result.passed
    assert drawn["Load.even"] == pytest.approx(100 * 0.9 * 0.9, rel=1e-4)
    assert result.plan.served_kw == pytest.approx(sum(drawn.values()), rel=1e-4)
    with pytest.raises(fp.InputError, match=r"loads\.hour: the feeder has no load shapes"):
        fp.run(fp.Study(**study | {"feeder": master()}, loads={"hour": 4}))
