"""A bright disk whose flux and place change from frame to frame."""

import numpy as np
from engine_support import STRUCTURES, dense_precision, error, noise, speckles, statistics_of, tuned
from methods_support import SIZE, blurred, call, model, night, nrmse, with_disk

from vip_rexpaco import rexpaco
from vip_rexpaco._likelihood.jitter import _products
from vip_rexpaco.simulate import disk_image


def test_products_between_rows_are_those_of_the_dense_precision():
    rows, shape = 7, (7, 9, 6)
    data = speckles((6, 7, 3, 3)).reshape(6, 7, 9).transpose(1, 2, 0)
    (statistics,) = statistics_of([data], STRUCTURES["paper"])
    blocks = noise((2, *shape))
    alone = (blocks[:, None] * np.eye(rows)[:, :, None, None]).reshape(2 * rows, -1)
    expected = alone @ dense_precision(statistics) @ alone.T
    assert error(_products(statistics, list(blocks)).reshape(2 * rows, -1), expected) < 1e-4


def test_a_bright_disk_under_cloud_is_the_better_for_its_jitter():
    truth = 5e-4 * disk_image("transition", SIZE, 70.0)
    clear, cloud = with_disk(night(channels=10), truth), 0.15 * noise((16, 1, 1), seed=3)
    sequence = clear._replace(cube=clear.cube * (1 + cloud - cloud.mean()))

    def miss():
        return nrmse(call(rexpaco, sequence, self_calibrate=False).frame, blurred(truth, sequence))

    with tuned(least_jitter=np.inf):
        rigid = miss()
    assert miss() < min(0.6 * rigid, 0.03)


def test_the_starlights_flicker_does_not_pass_for_a_faint_rings_jitter():
    truth = 1e-6 * disk_image("circle", SIZE, 85.0)
    sequence = with_disk(night(seed=1), truth)
    assert nrmse(model(call(rexpaco, sequence)), blurred(truth, sequence)) < 0.2
