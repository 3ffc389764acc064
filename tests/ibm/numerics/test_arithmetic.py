import math

import numba
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from ibm.engines.populations import BLOCK_TYPE
from ibm.model.formula import parse
from ibm.numerics import BLOCK, moments
from ibm.numerics.exponential import exponentiate
from ibm.numerics.intervals import enclose
from ibm.numerics.programs import RESULT, TRAIT, Assembler, evaluate
from tests.formulas import formulas


@numba.njit
def _exp(values):
    out = np.empty_like(values)
    exponentiate(values, out)
    return out


def test_exp_is_within_two_ulp_of_libm_over_its_whole_range():
    rng = np.random.default_rng(0)
    small = rng.choice([-1, 1], 10**5) * 10 ** rng.uniform(-320, 0, 10**5)
    points = np.r_[rng.uniform(-750, 709.78, 10**6), small, np.arange(-1075, 1023.5, 0.5) * math.log(2), 709.782712893]
    exact = np.array([math.exp(x) for x in points])
    assert np.max(np.abs(_exp(points) - exact) / np.spacing(exact)) <= 2


def test_exp_keeps_its_special_values():
    points = np.array([np.nan, np.inf, -np.inf, 709.79, 1e308, -1e308, 0.0, -0.0])
    np.testing.assert_array_equal(_exp(points), [np.nan, np.inf, 0, np.inf, np.inf, 0, 1, 1])


@numba.njit
def _evaluate(instructions, registers, count, t):
    evaluate(instructions, 0, instructions.size, registers, count, t)


@settings(max_examples=400)
@given(formulas)
def test_compiled_formulas_equal_numpy(text):
    tree, traits = parse(text, "f", {"z", "t"}), np.array([-1.37, -0.41, 0.23, 0.77, 1.19])
    program = Assembler([tree])
    registers = program.registers()
    registers[TRAIT, :5] = traits
    _evaluate(program.instructions, registers, 5, 0.61)
    np.testing.assert_allclose(registers[RESULT, :5], tree(traits, 0.61), rtol=1e-7, atol=1e-9)


@numba.njit
def _enclose(instructions, ranges, start, end):
    return enclose(instructions, 0, instructions.size, ranges, start, end)


@settings(max_examples=1500)
@given(formulas, st.floats(-4, 4), st.sampled_from([0, 0.01, 0.7, 5]), st.sampled_from([0, 0.3, 9]))
def test_intervals_enclose_every_defined_value(text, low, width, duration):
    tree = parse(text, "f", {"z", "t"})
    program = Assembler([tree])
    ranges = program.registers(2)
    ranges[TRAIT] = low, low + width
    lowest, highest = _enclose(program.instructions, ranges, 1.0, 1.0 + duration)
    traits, times = np.linspace(low, low + width, 101), np.linspace(1, 1 + duration, 11)
    parts = np.array([[node(traits, t) for t in times] for node in tree.walk()])
    values = parts[0][np.isfinite(parts).all(axis=0)]
    assert np.all((values >= lowest - 1e-9 * (1 + abs(values))) & (values <= highest + 1e-9 * (1 + abs(values))))


def test_intervals_are_tight_where_a_variable_appears_once():
    program = Assembler([parse("1 + (z - 1)**2 / 4 * exp(-t)", "f", {"z", "t"})])
    ranges = program.registers(2)
    ranges[TRAIT] = -1, 2
    assert _enclose(program.instructions, ranges, 0.0, 1.0) == (1, 2)


@numba.njit
def _summarise(values, blocks, out):
    for b in range(blocks.size):
        part = values[b * BLOCK : (b + 1) * BLOCK]
        blocks[b].count = part.size
        moments.measure(part, blocks[b])
    moments.merge(blocks, out)


def test_moments_survive_a_mean_far_from_zero():
    values, found = 1e8 + np.random.default_rng(0).gamma(2, size=5000), np.empty(4)
    _summarise(values, np.zeros(10, BLOCK_TYPE), found)
    near = values - 1e8
    np.testing.assert_allclose(found, [values.mean(), near.var(), stats.skew(near), stats.kurtosis(near)], rtol=1e-10)
