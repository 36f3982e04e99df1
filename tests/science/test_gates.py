"""The operations of `Gates` along each ray, against loops over the rays of the whole sweep."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from qcstage.science.gates import Gates, GateValues


@pytest.fixture(params=["sweep", "no echo", "one gate"])
def echo(request, echo):
    if request.param == "sweep":
        return echo
    few = np.zeros_like(echo)
    few.flat[echo.argmax()] = request.param == "one gate"
    return few


@pytest.fixture
def field(random, echo):
    """A value at every gate of the sweep. `field[echo]` lists those of the echo, ray after ray."""
    return random.normal(5, 10, echo.shape).astype(np.float32)


def held(field, known):
    """Each gate gets the latest known value of its ray, and zero before the first."""
    result = np.zeros_like(field)
    for ray in range(len(field)):
        latest = 0
        for gate in range(field.shape[1]):
            if known[ray, gate]:
                latest = field[ray, gate]
            result[ray, gate] = latest
    return result


def test_the_entries_go_along_each_ray_and_ray_after_ray(echo, field):
    gates = Gates.where(echo)
    assert_array_equal([gates.ray, gates.gate], np.nonzero(echo))
    assert_array_equal(gates.counts, echo.sum(axis=1))
    assert_array_equal(gates.take(field), field[echo])
    assert_array_equal(gates.scatter(field[echo], np.nan), np.where(echo, field, np.nan))
    for entries in (field[echo] > 5, np.flatnonzero(field[echo] > 5)):
        assert_array_equal(gates.subset(entries).take(field), field[echo & (field > 5)])


def test_running_sums_and_counts_begin_anew_on_each_ray(echo, field):
    totals, counts = np.zeros(echo.shape), np.zeros(echo.shape, int)
    for ray in range(len(echo)):
        total, count = 0.0, 0
        for gate in np.flatnonzero(echo[ray]):
            total += float(field[ray, gate])
            count += field[ray, gate] > 5
            totals[ray, gate], counts[ray, gate] = total, count
    gates = Gates.where(echo)
    assert_allclose(gates.accumulate(field[echo]), totals[echo], atol=1e-4)
    assert_allclose(gates.steps(totals[echo]), field[echo], atol=1e-9)
    assert_array_equal(gates.count_up(field[echo] > 5), counts[echo])


def test_a_ray_without_echo_has_a_sum_and_a_last_value_of_zero(echo, field):
    rays = [values[own].tolist() for values, own in zip(field, echo, strict=True)]
    gates = Gates.where(echo)
    assert_allclose(gates.sum_by_ray(field[echo]), [sum(ray) for ray in rays], atol=1e-9)
    assert_array_equal(gates.last(field[echo]), [ray[-1] if ray else 0 for ray in rays])


@pytest.mark.parametrize("half_width", [1, 3])
def test_the_running_mean_crosses_no_gap_and_no_end_of_a_ray(echo, field, half_width):
    expected = field.copy()
    for ray in range(len(echo)):
        for gate in range(half_width, echo.shape[1] - half_width):
            window = slice(gate - half_width, gate + half_width + 1)
            if echo[ray, window].all():
                expected[ray, gate] = (field[ray, window].sum() + field[ray, gate]) / (2 * half_width + 2)
    assert_allclose(Gates.where(echo).running_mean(field[echo], half_width), expected[echo], atol=1e-5)


def test_a_value_is_held_along_its_own_ray_only(random, echo, field):
    gates, other = Gates.where(echo), random.random(echo.shape) < 0.3
    assert_array_equal(gates.hold(field[echo]), held(field, echo))
    assert_array_equal(gates.hold_at(field[echo], Gates.where(other)), held(field, echo)[other])
    assert_array_equal(gates.carry(other[echo], field[echo & other]), held(field, echo & other)[echo])


def test_latest_gives_the_number_of_the_last_entry_up_to_any_gate(echo):
    numbers = np.zeros(echo.shape, int)
    numbers[echo] = 1 + np.arange(echo.sum())
    ray, gate = np.indices(echo.shape)
    assert_array_equal(Gates.where(echo).latest(ray, gate), held(numbers, echo))


def test_nearer_than_takes_a_place_for_each_ray_also_beyond_its_end(random, echo):
    places = random.choice([0, 1, 30, 77, echo.shape[1], 500], len(echo))
    expected = [gate < places[ray] for ray, gate in np.argwhere(echo)]
    assert_array_equal(Gates.where(echo).nearer_than(places), expected)


def test_gate_values_fill_the_other_gates_in_three_ways(random, echo, field):
    gates, other = Gates.where(echo), random.random(echo.shape) < 0.1
    between = GateValues(Gates.where(other), -field[other], held=True)
    assert_array_equal(GateValues(gates, field[echo]).sweep(-99), np.where(echo, field, -99))
    assert_array_equal(between.sweep(-99), held(-field, other))
    expected = np.where(echo, field, held(-field, other))
    assert_array_equal(GateValues(gates, field[echo], between=between).sweep(-99, np.rint), np.rint(expected))
