"""Chains that mix too slowly for Gauss–Seidel sweeps."""

from collections import namedtuple

import pytest

from analytic import SlottedSystem, solve

Sensor = namedtuple("Sensor", "age battery")


def test_a_large_battery_that_fills_is_as_good_as_the_mains():
    def step(state, send, luck):
        sent = send and state.battery > 0
        age = 1 if sent and luck.coin(0.8) else state.age + 1
        return Sensor(age, min(state.battery - sent + luck.coin(0.3), 250))

    sensor = SlottedSystem(Sensor(1, 0), step, [False, True], lambda state, luck: state.age >= 5)
    wait, variance = 4 + 1 / 0.8, 0.2 / 0.8**2
    assert solve(sensor).aoi.mean() == pytest.approx((variance / wait + wait + 1) / 2, rel=1e-6)
