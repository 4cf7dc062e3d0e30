"""Lines whose values carry their own names, and JSON."""

import json

import numpy as np
import pandas as pd
import pytest

from jorsl.reading.read import read
from jorsl.reading.text.objects import lines_of_document
from jorsl.reading.text.pairs import pairs_in
from tests.reading.logs import FLOW, HEAT, NAMES, assert_reads, rows, without

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

COUNT = np.arange(len(FLOW))


@pytest.mark.parametrize(
    ("pattern", "names", "step"),
    [
        ("{k}00.0 ms | flow: {u} / 5 | heat: {y}", NAMES, 0.1),
        ("Recv:  T:{y} /60.00 B:19.80 /0.00 @:{u} B@:0", {"inputs": "@", "outputs": "T"}, None),
        ("T:60 /60 ({y}) @:{u}", {"inputs": "@", "outputs": "T 3"}, None),
        ("Time: {k} min  flow: {u} rpm  heat: {y}", NAMES, 60),
        ("flow: {u} V heat: {y} mA", NAMES, None),
        ("flow: {u} V heat: {y}", NAMES, None),
        ("flow: {u} V out: {y} V", {"outputs": "V out"}, None),
        ("n: 1 V in: {u} A in: {y} A", {"inputs": "V in", "outputs": "A in"}, None),
        ("flow: {u} V heat: 0, heat: {y}", NAMES, None),
        ("\x1b[0;32mflow: {u}\x1b[0m \x1b[1mheat: {y}\x1b[0m", NAMES, None),
        ("mode: auto\nflow: {u}\nheat: {y}", NAMES, None),
        ("time: {t:%X}\nflow: {u}\nheat: {y}", NAMES, 60),
        ('{{"t": {k}, "tags": [1, 2], "flow": {u}, "heat": {y}}}', NAMES, 1),
        ("flow: {u} % heat: {y}", NAMES, None),
        ("t = {k} s | flow = {u} m3/h | heat = {y} m/s^2", NAMES, 1),
        ("flow={u}l/min, heat={y}m/s2", NAMES, None),
        ("flow: {u}%  heat: 20.0°C {y}°F", {"outputs": "heat 2"}, None),
        ("I ({k}) pump: flow={u} heat={y}", NAMES, None),
        ('"t={k}, flow={u}, heat={y}"', NAMES, 1),
        ('{t:%X} -> tele/1 {{"flow": {{"value": {u}}}, "heat": {y}}}', {"inputs": "value"}, 60),
        ("{{'t': {k}, 'flow': {u}, 'heat': {y}}}", NAMES, 1),
        ("Recv: ok T:60 /{y} @:{u}", {"inputs": "@", "outputs": "T 2"}, None),
    ],
)
def test_labelled_values_are_read_among_units_bars_and_set_points(log, pattern, names, step):
    assert_reads(log(rows(pattern)), sample_time=step, **names)


def test_nested_json_lines_are_read_by_their_paths(log):
    samples = zip(COUNT.tolist(), FLOW.tolist(), without(HEAT, 2).tolist(), strict=True)
    objects = [{"t": k / 2, "data": {"flow": [0, u], "heat": y if y == y else None}} for k, u, y in samples]
    path = log("".join(json.dumps(one) + "\n" for one in objects))
    assert_reads(path, y=without(HEAT, 2), sample_time=0.5, inputs="data.flow_2")


def test_labelled_values_between_semicolons_may_have_decimal_commas(log):
    assert_reads(log(rows("t={k} s; flow={u} V; heat={y} K").replace(".", ",")), sample_time=1)


def test_a_comma_beside_decimal_points_is_no_decimal_mark():
    assert pairs_in("position:10,20; t:1.5") == {}
    assert pairs_in("day:24.12.2026; level:10,20")["level"].value == "10,20"


def test_a_clock_that_changes_its_unit_is_converted_and_a_signal_that_does_is_refused(log):
    text = rows("t: {k}000 ms, flow: {u} V, heat: {y} K", stop=4) + rows(
        "t: {k} s, flow: {u} V, heat: {y} K", 4
    )
    assert_reads(log(text), sample_time=1)
    assert_reads(
        log(text.replace(" ms", ".0 ms").replace(" s,", ".0 s,").replace(", ", "; ").replace(".", ",")),
        sample_time=1,
    )
    assert_reads(log(text.replace(" V", " HIGH", 1)), sample_time=1)
    with pytest.raises(ValueError, match=r"row 1, column 'flow': expected a number but found '3\.0 mV'"):
        read(log(text.replace("V", "mV", 1)), **NAMES)


def test_a_word_after_a_number_is_left_out_of_the_next_name_if_the_last_value_has_a_unit(log):
    for pattern, name in (
        ("u: {u} V y: {y} V", "y"),
        ("u: {u} V y: {y}", "V y"),
        ("u: {u} my y: {y} V", "my y"),
        ("u: {u} °C y: {y}", "y"),
    ):
        assert read(log(rows(pattern)), outputs=2)[1].names == (name,)


def test_a_line_that_has_only_a_switch_is_a_sample(log):
    _, y = read(log(rows("{t:%H:%M}:00 -> flow: {u}\n{t:%H:%M}:30 -> pump: ON")), inputs=[], outputs="pump")
    assert np.nansum(y) == len(FLOW)


def test_a_first_line_with_other_names_is_a_title_unless_they_differ_only_in_case(log):
    below = rows("flow: {u} heat: {y}")
    assert_reads(log("Kp: 2 Ki: 0.5\n" + below))
    with pytest.warns(UserWarning, match="row 1 is passed over"):
        assert_reads(log("FLOW: 2 HEAT: 0.5\n" + below))


@pytest.mark.parametrize("line", ["2nd flow: 1 heat: 2", "flow: 1, 7, heat: 2"])
def test_a_line_with_a_number_outside_its_pairs_is_no_sample(log, line):
    pattern = "flow: {u} heat: {y}"
    with pytest.warns(UserWarning, match="passed over 1 line"):
        assert_reads(log(rows(pattern, stop=5) + line + "\n" + rows(pattern, 5)))


def test_a_ratio_is_no_number_with_a_unit(log):
    with pytest.raises(ValueError, match="found '3/4'"):
        read(log("flow: 3/4 heat: 1\n" + rows("flow: {u} heat: {y}")), **NAMES)


def test_json_lines_are_not_gathered_as_a_document_would_be():
    chunks = iter(['{"y": [1]}\n{"y": [2]}\n', "the rest"])
    assert lines_of_document(chunks) is None and list(chunks) == ["the rest"]


def test_the_commands_in_a_printers_log_are_no_samples(log):
    path = log(rows("{t:%F %X},120 - Send: M105\n{t:%F %X},140 - Recv: ok T:{y} /60.00 @:{u}"))
    with pytest.warns(UserWarning, match="passed over 14 lines"):
        assert_reads(path, sample_time=60, inputs="@", outputs="T")


COLUMNS = {"t": COUNT.tolist(), "flow": FLOW.tolist(), "heat": HEAT.tolist()}
SAMPLES = pd.DataFrame(COLUMNS).to_dict("records")


@pytest.mark.parametrize("indent", [None, 2])
@pytest.mark.parametrize("document", [SAMPLES, COLUMNS, {"tags": ["a", "b"], "run": {"samples": SAMPLES}}])
def test_a_json_document_gives_all_its_samples(log, document, indent):
    assert_reads(log(json.dumps(document, indent=indent)), sample_time=1)
