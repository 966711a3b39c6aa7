"""Telling a point source from a disk, and returning it without negative lobes."""

import numpy as np
from engine_support import gaussian, noise, observe

from vip_rexpaco._api.alignment import geometry_of
from vip_rexpaco._inference.points import above_clutter, above_disk, without_lobes
from vip_rexpaco._operators.annuli import Annuli, smooth

GEOMETRY = geometry_of(observe(np.zeros((1, 4, 41, 41))))
RADIUS = GEOMETRY.sky_radius()
ANNULI = Annuli(GEOMETRY, np.ones(RADIUS.shape))
X, Y = np.round(GEOMETRY.sky_star + (13, 0)).astype(int)
PEAK = gaussian(RADIUS.shape, (X, Y), ANNULI.fwhm)
PEAK /= PEAK.max()


def test_a_bend_is_no_point_but_a_peak_on_it_is():
    ring = np.exp(-(((RADIUS - 13) / ANNULI.fwhm) ** 2))
    assert above_disk(ring, ANNULI.fwhm)[ring > 0.1].max() < 0.1
    assert above_disk(ring + 2 * PEAK, ANNULI.fwhm)[Y, X] > 0.9


def test_one_speckle_among_many_is_no_point():
    speckles = ANNULI.blur(noise(RADIUS.shape))
    speckles /= speckles.std()
    assert above_clutter(speckles, ANNULI)[(RADIUS > 8) & (RADIUS < 18)].max() < 0.5
    assert above_clutter(speckles + 15 * PEAK, ANNULI)[Y, X] > 0.9


def test_lobes_go_but_the_blurred_point_and_the_disk_stay():
    cubic = np.array([-1, 9, 9, -1]) / 16  # a point half-way between two pixels
    images = np.zeros((1, 40, 40))
    images[0, 8:12, 8:12], images[0, 30:] = np.outer(cubic, cubic), 0.2
    found = without_lobes(images, 4.0)
    assert found.min() >= 0
    assert np.abs(smooth(found - images, 1.7)).max() < 0.05 * smooth(images, 1.7)[0, 9, 9]
    np.testing.assert_array_equal(found[0, 30:], images[0, 30:])
