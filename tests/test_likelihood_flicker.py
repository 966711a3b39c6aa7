"""A halo that brightens and fades with the seeing."""

import numpy as np
from engine_support import ALONE, awkward_observation, gaussian, model_of, observe, speckles
from methods_support import FIELD, RADIUS, call, model, night

from vip_rexpaco import rexpaco
from vip_rexpaco._likelihood.approximate_model import Signal
from vip_rexpaco._likelihood.flicker import measured_flicker


def test_the_flicker_is_each_circles_mean_about_its_mean_over_the_night():
    data = model_of(awkward_observation()).data
    found = measured_flicker(data, lambda n: data.patches[n].data.copy(), ALONE).amounts
    sums, areas = np.zeros((2, *found.shape))
    for patch in data.patches:
        changes = (patch.data - patch.data.mean(axis=0, dtype=float)) * patch.transmission
        for pixel, offset in enumerate(patch.offsets):
            circle, beyond = divmod(np.hypot(*offset) / data.geometry.data_step, 1)
            for step, share in enumerate([1 - beyond, beyond]):
                where = patch.rows[:, None], int(circle) + step, patch.channels
                sums[where] += share * changes[:, pixel, patch.channels]
                areas[where] += share * patch.transmission[pixel, patch.channels] ** 2
    np.testing.assert_allclose(found * areas, sums, atol=0.01)


def test_a_sky_that_turns_shows_no_flicker_on_whole_circles():
    direct = model_of(observe(0 * speckles((3, 10, 41, 41))))
    geometry = direct.data.geometry
    sky = gaussian(geometry.sky_shape, geometry.sky_star + (6, 2), (5, 3))[None].astype("f4")
    residuals = direct.residuals(Signal(sky, np.ones((3, 1))))
    peak = max(np.abs(residuals(n)).max() for n in direct.data.numbers)
    assert np.abs(measured_flicker(direct.data, residuals, ALONE).amounts).max() < 0.01 * peak


def test_a_references_rows_keep_what_tells_them_from_the_targets():
    frames = speckles((1, 10, 31, 31))
    data = model_of(observe(frames + 100, reference=frames[:, :4])).data
    amounts = measured_flicker(data, lambda n: data.patches[n].data.copy(), ALONE).amounts
    of_target = data.timeline.shares.sum(axis=1) > 0
    assert not amounts[~of_target].any()
    assert np.abs(amounts[of_target].mean(axis=0)).max() < 1e-3 * amounts.std()


def test_a_halo_that_brightens_through_the_night_is_no_disk():
    clean = night(frames=12)
    stretches = clean.wavelengths[:, None, None, None] / clean.wavelengths[0]
    halo = 1e-3 * (1 + (RADIUS / stretches / 4) ** 2) ** (-5 / 6) / stretches**2
    seeing = np.linspace(0, 1, 12)[:, None, None]
    found = call(rexpaco, clean._replace(cube=(clean.cube + seeing * halo).astype("f4")))
    assert model(found)[FIELD].mean() < 3e-3 * halo[..., FIELD].mean()
