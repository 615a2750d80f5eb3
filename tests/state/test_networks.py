import numpy as np
import pytest
from scipy.io import savemat

from pdcd.applications.state.networks import load_network
from pdcd.applications.state.power_flow import power_flow
from synchrod.errors import UsageError
from tests.support.networks import finnmark, network, panda, solved, voltages_of


def check_against(grid, net):
    truth = voltages_of(net)
    voltages = power_flow(grid)
    assert voltages[[grid.node(bus) for bus in net.bus.index]] == pytest.approx(truth, abs=1e-7)
    currents = grid.rows @ voltages * grid.bases
    for kind, end in (("line", "from"), ("line", "to"), ("trafo", "hv"), ("trafo", "lv"), ("trafo3w", "mv")):
        places = [grid.branch_place(bus, None, f"{kind} {n}") for n, bus in net[kind][f"{end}_bus"].items()]
        expected = np.nan_to_num(net[f"res_{kind}"][f"i_{end}_ka"].to_numpy()) * 1e3
        assert np.abs(currents[places]) == pytest.approx(expected, rel=1e-5, abs=1e-3)


@pytest.mark.parametrize("name", ["case14", "case33bw", "case118", "case1354pegase"])
def test_cases_have_pandapowers_voltages_and_currents(name):
    check_against(network(name), panda(name))


def test_a_saved_network_with_switches_shifts_and_three_windings(tmp_path):
    import pandapower as pp

    net = pp.create_empty_network(sn_mva=7)
    high, middle, low, twin, far, end = (
        pp.create_bus(net, kv, index=index)
        for index, kv in zip([7, 3, 20, 21, 9, 4], [110, 20, 10, 10, 20, 0.4], strict=True)
    )
    pp.create_ext_grid(net, high, 1.02, va_degree=20)
    pp.create_transformer3w(net, high, middle, low, "63/25/38 MVA 110/20/10 kV")
    pp.create_transformer(net, far, end, "0.4 MVA 20/0.4 kV", tap_pos=-2)
    pp.create_switch(net, low, twin, "b")
    for index in (5, 2, 8):
        pp.create_line(
            net, middle, far, 4, "NA2XS2Y 1x240 RM/25 12/20 kV", index=index, in_service=index != 8
        )
    pp.create_switch(net, far, 2, "l", closed=False)
    pp.create_shunt(net, far, -0.5)
    for bus, megawatts in ((twin, 9), (far, 3), (end, 0.3)):
        pp.create_load(net, bus, megawatts, megawatts / 3)
    pp.to_json(net, tmp_path / "net.json")
    grid = load_network(str(tmp_path / "net.json"))
    check_against(grid, solved(net))
    with pytest.raises(
        ValueError, match='several branches join buses 3 and 9; add branch, one of "line 5" to 9'
    ):
        grid.branch_place(middle, far, None)


def matpower_case():
    from pandapower.converter.matpower import to_mpc

    case = to_mpc(panda("case14"), init="flat")["mpc"]
    return {key: np.real(case[key]) for key in ("baseMVA", "bus", "gen", "branch")}


def as_text(case):
    tables = "".join(
        f"%% {key} data; [see] the manual\nmpc.{key} = [\n"
        + "".join("\t" + "\t".join(map(repr, row)) + "; % a row\n" for row in case[key][:, :13].tolist())
        + "];\n"
        for key in ("bus", "gen", "branch")
    )
    return f"function mpc = case14\n% Größe\nmpc.version = '2';\nmpc.baseMVA = {case['baseMVA']};\n{tables}"


def test_matpower_files(tmp_path):
    case = matpower_case()
    savemat(tmp_path / "case.mat", {"mpc": case})
    (tmp_path / "case.m").write_text(as_text(case))
    (tmp_path / "CASE.M").write_bytes(as_text(case).replace("\n", "\r\n").encode("cp1252"))
    for name in ("case.mat", "case.m", "CASE.M"):
        grid = load_network(str(tmp_path / name))
        assert power_flow(grid) == pytest.approx(voltages_of(panda("case14")), abs=1e-7)
        assert list(grid.nodes) == list(range(1, 15))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda text: text + "mpc.branch(:, [3 4]) = mpc.branch(:, [3 4]) / 16;", "with code"),
        (lambda text: text.replace("mpc.branch", "mpc.lines"), "needs a table branch"),
        (lambda text: text.replace("\t13.0\t14.0", "\t13.0\t15.0", 1), "at bus 15, which is not there"),
        (lambda text: text.replace("; % a row", " 5;", 1), "row 2 of bus"),
        (lambda text: text.replace("0.0", "0,0"), "decimal comma"),
        (lambda text: text.replace("\t13.0\t14.0", "\t13.0\t28/2"), 'of branch has "28/2"'),
        (lambda _: "bus,kv\n1,20\n", "neither"),
        (lambda _: '{"bus": ', "pandapower cannot read it"),
    ],
)
def test_bad_files_say_why(tmp_path, change, words):
    (tmp_path / "case.m").write_text(change(as_text(matpower_case())))
    with pytest.raises(UsageError, match=words):
        load_network(str(tmp_path / "case.m"))


def test_finnmark_has_the_printed_currents():
    grid, voltages = finnmark()
    places = [grid.branch_place(bus, to, None) for bus, to in ((1, 2), (7, 6), (10, 9))]
    expected = [0.0032749 + 0.029299j, -0.0041018 + 0.0063759j, -0.0034527 + 0.030852j]
    assert grid.rows[places] @ voltages == pytest.approx(expected, abs=1e-6)
