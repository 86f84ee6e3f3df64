"""The plugin's reader, called as napari calls it. The last test needs napari itself."""

import gc
from pathlib import Path

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import nlctf_gpu as nl
from nlctf_gpu.files import hdf5
from nlctf_gpu.viewer.reader import get_reader
from tests.ellipsoids import cone

VALUES = np.random.default_rng(0).random((9, 2, 6, 8), np.float32)
MANIFEST = Path(nl.__file__).parent / "viewer/napari.yaml"
HEIGHTS = 3 + 0.5 * np.arange(9)


def layers_of(data, folder):
    nl.save(data, path := folder / "a.h5")
    return get_reader(str(path))(str(path))


def test_a_volume_lies_where_it_was_scanned_and_is_read_plane_by_plane(tmp_path, monkeypatch):
    layers = layers_of(nl.Reconstruction(VALUES, 0.25, slice_positions_mm=HEIGHTS), tmp_path)
    data, style, kind = layers[1]
    assert (len(layers), kind, style["name"]) == (2, "image", "a: channel 2 (1/cm)")
    assert (style["scale"], style["translate"]) == ((0.5, 0.25, 0.25), (3, -0.625, -0.875))
    sizes, read = [], hdf5.read
    monkeypatch.setattr(hdf5, "read", lambda *given: sizes.append((part := read(*given)).size) or part)
    np.testing.assert_array_equal(data[:, 4], VALUES[:, 1, 4])
    assert sizes == [9 * 8]


def test_a_spread_has_hidden_layers_below_the_images(tmp_path):
    layers = layers_of(nl.Reconstruction(VALUES, 0.25, spread=VALUES / 8), tmp_path)
    assert [style["visible"] for _, style, _ in layers] == [False, False, False, True]
    data, style, _ = layers[1]
    assert style["name"] == "a: spread of channel 2 (1/cm)" and style["contrast_limits"][1] <= 1 / 8
    np.testing.assert_array_equal(data[...], VALUES[:, 1] / 8)


@pytest.fixture(scope="module")
def frames(tmp_path_factory):
    scan = nl.Scan(VALUES, cone(8, 9, 6, row_pitch_mm=2), valid=np.arange(8) != 3)
    return layers_of(scan, tmp_path_factory.mktemp("cone"))[1]


_PART = st.integers(-6, 5) | st.builds(
    slice, st.none() | st.integers(0, 3), st.integers(3, 12), st.integers(1, 3)
)


@given(st.lists(_PART, max_size=3).map(tuple) | st.tuples(st.just(...), _PART))
def test_a_cone_is_its_frames_and_indexes_like_an_array(frames, key):
    expected = np.where(np.arange(8) != 3, VALUES[:, 1], np.nan).transpose(1, 0, 2)
    assert frames[1]["scale"] == (1, 2, 7.5)
    np.testing.assert_array_equal(frames[0][key], expected[key], strict=True)


def test_materials_add_up_in_their_colours(tmp_path):
    water, bone = layers_of(nl.MaterialMaps(VALUES[0], ("water", "bone"), 0.25), tmp_path)
    assert (water[1]["colormap"], bone[1]["colormap"]) == ("#00ff00", "#ff0000")
    np.testing.assert_array_equal(bone[0], VALUES[0, 1])


def test_many_channels_are_one_layer_with_a_slider(tmp_path):
    volume = np.arange(40.0)[:, None, None] * np.ones((4, 5))
    ((data, style, _),) = layers_of(nl.Reconstruction(volume, 0.25), tmp_path)
    assert data.shape == (40, 1, 4, 5) and data[17, 0].mean() == 17 and style["translate"][0] == 1


def test_the_file_closes_with_its_last_layer(tmp_path):
    layers = layers_of(nl.Reconstruction(VALUES, 1), tmp_path)
    with pytest.raises(OSError, match="already open"):
        h5py.File(tmp_path / "a.h5", "r+")
    del layers
    gc.collect()
    h5py.File(tmp_path / "a.h5", "r+").close()


def test_other_programs_files_are_left_to_other_plugins(tmp_path):
    with h5py.File(tmp_path / "other.h5", "w") as file:
        file["data"] = VALUES
    (tmp_path / "empty.h5").touch()
    assert [get_reader([tmp_path / name]) for name in ("other.h5", "empty.h5", "absent.h5")] == [None] * 3


def test_the_manifest_names_the_reader():
    assert f"python_name: {get_reader.__module__}:{get_reader.__name__}\n" in MANIFEST.read_text()


@pytest.mark.slow
def test_napari_opens_maps_to_scale(tmp_path):
    components = pytest.importorskip("napari.components")
    nl.save(nl.MaterialMaps(VALUES, ("water", "I"), 0.25, slice_positions_mm=HEIGHTS), tmp_path / "a.h5")
    npe2 = pytest.importorskip("npe2")
    if "nlctf-gpu" not in (plugins := npe2.PluginManager.instance()):  # only a window looks for plugins
        plugins.register(npe2.PluginManifest.from_file(MANIFEST))
    viewer = components.ViewerModel()
    _, iodine = viewer.open(tmp_path / "a.h5", plugin="nlctf-gpu")
    viewer.dims.set_point(0, 4.0)
    assert iodine.get_value((4.0, -0.625, 0.875), world=True) == VALUES[2, 1, 0, 7]
