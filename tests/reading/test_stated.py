"""Files that say what their numbers mean, and how often they were sampled."""

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse

from jorsl.reading.binary.arrays import array_table
from jorsl.reading.common.options import Options
from jorsl.reading.read import read, read_logs
from tests.reading.logs import FLOW, HEAT, assert_reads, rows, without

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

COUNT = np.arange(len(FLOW))


@pytest.fixture
def hdf5(tmp_path):
    def write(of_file=(), user_block=None, **datasets):
        """A dataset is its values, or those with its attributes."""
        with h5py.File(path := tmp_path / "log.h5", "w", userblock_size=user_block) as file:
            file.attrs.update(of_file)
            for name, given in ({"flow": FLOW, "heat": HEAT} | datasets).items():
                values, attributes = given if isinstance(given, tuple) else (given, {})
                file.create_dataset(name, data=values).attrs.update(attributes)
        return path

    return write


@pytest.mark.parametrize(
    ("options", "step"),
    [
        ({"of_file": {"fs": 1000}}, 0.001),
        ({"of_file": {"sample_rate": np.float32([4])}}, 0.25),
        ({"of_file": {"fs": "fast"}}, None),
        ({"of_file": {"sampling_rate": "2 kHz"}}, 0.0005),
        ({"heat": (HEAT, {"dt": 2})}, 2),
        ({"heat": (HEAT, {"dt": 2, "dt_units": "ms"})}, 0.002),
        ({"heat": (HEAT, {"dt": 2}), "other": (HEAT, {"dt": 5})}, 2),
        ({"heat": (HEAT, {"dt": 2}), "flow": (FLOW, {"dt": 5})}, None),
        ({"valid": (COUNT, {"units": "hours since 2000-1-1"})}, 3600),
        ({"time": (10 * COUNT, {"units": np.bytes_("ms")})}, 0.01),
        ({"time": (COUNT, {"units": "days since 2000-2-30"})}, 86_400),
        ({"time": COUNT, "user_block": 1024}, 1),
    ],
)
def test_hdf5_states_its_sample_time(hdf5, options, step):
    assert_reads(hdf5(**options), sample_time=step)


def test_netcdf_is_unpacked_and_its_clock_is_dated(hdf5):
    packed = np.where(COUNT == 3, -32767, np.round(100 * (HEAT - 60))).astype("i2")
    packing = {"scale_factor": [0.01], "add_offset": 60.0, "_FillValue": np.int16([-32767])}
    path = hdf5(
        heat=(packed, packing),
        time=(COUNT, {"units": "hours since 1900-1-1 06:00:00.0", "add_offset": 1_087_000}),
    )
    assert_reads(path, y=without(HEAT, 3), sample_time=3600)
    (log,) = read_logs(path, Options(("flow",), ("heat",)))
    assert log.times.dates[0] == np.datetime64("1900-01-01T06") + np.timedelta64(1_087_000, "h")


def test_each_group_has_its_own_rate(tmp_path):
    with h5py.File(path := tmp_path / "log.h5", "w") as file:
        for name, rate in ("fast", 500), ("slow", 4):
            file.update({f"{name}/signals/flow": FLOW, f"{name}/signals/heat": HEAT})
            file[name].attrs["fs"] = rate
    assert_reads(path, sample_time=0.25, inputs="slow.signals.flow", outputs="slow.signals.heat")


def test_classic_netcdf_is_read_likewise(tmp_path):
    with scipy.io.netcdf_file(path := tmp_path / "log.nc", "w") as file:
        file.dt = 5
        file.createDimension("row", len(FLOW))
        file.createVariable("flow", "f", ("row",))[:] = FLOW
        heat = file.createVariable("heat", "h", ("row",))
        heat[:] = np.round(100 * HEAT)
        heat.scale_factor = np.float64(0.01)
    assert_reads(path, sample_time=5)


def test_a_sparse_array_has_its_zeros_in_either_version(hdf5, tmp_path):
    flow = np.where(FLOW > 3, FLOW, 0)
    sparse = scipy.sparse.csc_matrix(flow[:, None])
    with h5py.File(path := hdf5(), "a") as file:
        del file["flow"]
        group = file.create_group("flow")
        group.attrs["MATLAB_sparse"] = np.uint64(len(flow))
        group.update(data=sparse.data, ir=sparse.indices.astype("u8"), jc=sparse.indptr.astype("u8"))
    assert_reads(path, u=flow)
    scipy.io.savemat(path := tmp_path / "log.mat", {"flow": sparse, "heat": HEAT})
    assert_reads(path, u=flow)


@pytest.mark.parametrize("fields", [("s0", "s1", "s2", "arr"), ("_TypeSystem", "_Class", "_ObjectMetadata")])
def test_the_header_of_a_matlab_object_is_no_column(fields):
    header = np.empty(1, [(field, object) for field in fields])
    header[fields[-1]][0] = np.uint32([0xDD000000, 2, 1, 1, 1, 1])
    with pytest.raises(ValueError, match="table2struct"):
        array_table({"None": header})
    table = array_table({"None": header, "heat": HEAT})
    assert table.names == ["heat"] and "posixtime" in table.doubts[0]


@pytest.mark.parametrize(
    ("index", "step"),
    [
        (pd.RangeIndex(0, 5 * len(FLOW), 5, name="time"), 5),
        (pd.RangeIndex(0, 5 * len(FLOW), 5), None),
        (pd.period_range("2024-01-01", periods=len(FLOW), freq="15min", name="when"), 900),
    ],
)
def test_parquet_keeps_the_index_of_its_frame(tmp_path, index, step):
    pd.DataFrame({"flow": FLOW, "heat": HEAT}, index).to_parquet(path := tmp_path / "log.parquet")
    assert_reads(path, sample_time=step)


@pytest.mark.parametrize("rates", [1, 2])
def test_a_dspace_recording_has_its_time_axis(tmp_path, rates):
    axes = [
        {"Name": "Raster", "Data": 20.0 * COUNT, "Unit": "ms"},
        {"Name": "Slow", "Data": [0, 1, 2], "Unit": "s"},
    ]
    signals = [
        {"Name": name, "Data": values, "XIndex": 1} for name, values in (("flow", FLOW), ("heat", HEAT))
    ]
    scipy.io.savemat(path := tmp_path / "log.mat", {"rec": {"X": axes[:rates], "Y": signals}})
    assert_reads(path, sample_time=0.02)


@pytest.mark.parametrize("storage", ["binTrans", "binNormal"])
@pytest.mark.parametrize("others", [1, 30], ids=["few variables", "more variables than times"])
def test_a_modelica_result_is_read_by_its_names_and_signs(tmp_path, storage, others):
    def letters(words):
        return np.array([list(word.ljust(11)) for word in words])

    names = ["time", "tank.area", "valve.flow", "heat", *(f"x[{k}]" for k in range(others))]
    places = [[0, 1], [1, 2], [2, -2], [2, 3], *([2, 4 + k] for k in range(others))]
    matrices = {
        "name": letters(names),
        "dataInfo": np.pad(places, ((0, 0), (0, 2))).astype(np.int32),
        "data_1": np.array([[0, 2.5], [6.5, 2.5]]),
        "data_2": np.column_stack([0.5 * COUNT, -FLOW, HEAT, np.zeros((len(FLOW), others))]),
    }
    stored = {name: matrix.T if storage == "binTrans" else matrix for name, matrix in matrices.items()}
    stored["name"] = np.array(["".join(row) for row in stored["name"]])
    kind = np.array(["".join(row) for row in letters(["Atrajectory", "1.1", "", storage])])
    scipy.io.savemat(path := tmp_path / "result.mat", {"Aclass": kind, **stored}, format="4")
    assert_reads(path, sample_time=0.5)
    assert_reads(path, u=-FLOW, inputs="data_2_2")


def test_oscilloscopes_state_their_sample_time_below_a_name_or_beside_the_data(log):
    below = "X,flow,heat,Start,Increment,\nSequence,Volt,Volt,-1.2e-03,2.0e-04\n" + rows("{k},{u},{y},")
    assert_reads(log(below), sample_time=2e-4)
    settings = ["Record Length,14", "Sample Interval,2.0e-03", ",", "Source,CH1", *[","] * 10]
    beside = "".join(
        f"{setting},,{line}\n" for setting, line in zip(settings, rows("{u},{y}").split(), strict=True)
    )
    assert_reads(log(beside), sample_time=0.002, inputs=4, outputs=5)


@pytest.mark.parametrize(
    ("setting", "step"),
    [
        ("# Sample rate: 500 Hz", 0.002),
        ("% seed=3 Ts=0.002", 0.002),
        ("Sampling Rate,1.000 kSa/s", 0.001),
        ("Sample interval,2 ms", 0.002),
        ("Sample Interval,2,ms", 0.002),
        ("Sample Interval (ms),2,2", 0.002),
        ("t0 = -1.0e-1s, tInc = 2e-04", 2e-4),
        ("dt (min),2", 120),
        ("dt_min,2", None),
        ("Sample Interval,2,3", None),
        ("Sample Interval,2 ticks", None),
        ("Sample Interval,2\nSample rate,2", None),
    ],
)
def test_a_setting_is_read_in_its_unit(log, setting, step):
    assert_reads(log(f"Model,X1\n{setting}\nflow,heat\n" + rows("{u},{y}")), sample_time=step)


def test_a_setting_may_be_a_comment_above_columns_between_spaces(log):
    assert_reads(log("# Sample rate: 4 Hz\nflow heat\n" + rows("{u} {y}")), sample_time=0.25)


def test_a_row_of_units_may_name_only_the_clocks(log):
    assert_reads(log("Source,flow,heat\nSecond,Value,Value\n" + rows("{k},{u},{y}")), sample_time=1)


def test_a_tag_that_is_named_like_a_setting_is_none(log):
    assert read(log("name,y\n" + rows("Ts,{y}")), inputs=[])[1].dt is None
