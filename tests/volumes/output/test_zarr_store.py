import numpy as np
import pytest

from n2i.volumes.output.voxels import Voxels
from n2i.volumes.output.zarr_store import ZarrStore

pytest.importorskip("ome_zarr")
GRID = Voxels(range(10, 84, 2), box=(range(301),) * 2, pixel_size=0.5, slice_spacing=0.75, unit="µm")


def opened(path):
    from ome_zarr.io import parse_url
    from ome_zarr.reader import Reader

    return next((node for node in Reader(parse_url(path))() if node.data), None)


def test_ome_zarr_reads_the_levels_and_where_their_voxels_lie(tmp_path):
    def ramp(z, y, x):
        return (z[:, None, None] + 2 * y[:, None] + 3 * x).astype(np.float32)

    store = ZarrStore(tmp_path, GRID)
    volume = ramp(0.75 * np.array(GRID.slices), *[0.5 * np.arange(301)] * 2)
    store.prepare()
    for part in slice(20, None), slice(0, 7), slice(7, 20):
        assert set(GRID.slices[part]) <= store.missing()
        assert opened(store.path) is None
        store.write(GRID.slices[part], volume[part])
    store.finish()
    store.prepare()  # as after a kill while the report is written
    assert not store.missing()

    image = opened(store.path)
    assert [level.shape for level in image.data] == [(37, 301, 301), (18, 150, 150), (9, 75, 75)]
    assert [(axis["name"], axis["unit"]) for axis in image.metadata["axes"]] == [
        (n, "micrometer") for n in "zyx"
    ]
    np.testing.assert_array_equal(image.data[0], volume)
    for level, (scale, shift) in zip(image.data, image.metadata["coordinateTransformations"], strict=True):
        axes = zip(level.shape, scale["scale"], shift["translation"], strict=True)
        np.testing.assert_allclose(
            level, ramp(*(at + step * np.arange(n) for n, step, at in axes)), rtol=1e-5
        )
    assert sum(file.stat().st_size for file in store.path.rglob("*") if file.is_file()) < store.disk_bytes
