"""Three engineering design problems with constraints, each scaled to its own limit."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxevo.problems.base import Problem
from jaxevo.spaces import Box


def _beam_cost(x: Array) -> Array:
    weld, length, height, thickness = x
    return 1.10471 * weld**2 * length + 0.04811 * height * thickness * (14 + length)


def _beam_limits(x: Array) -> Array:
    weld, length, height, thickness = x
    load, span, young, shear_modulus = 6000, 14, 30e6, 12e6
    direct = load / (math.sqrt(2) * weld * length)
    arm = jnp.sqrt(length**2 + (weld + height) ** 2) / 2
    polar = 2 * math.sqrt(2) * weld * length * (length**2 / 12 + (weld + height) ** 2 / 4)
    twist = load * (span + length / 2) * arm / polar
    shear = jnp.sqrt(direct**2 + direct * twist * length / arm + twist**2)
    stress = 6 * load * span / (thickness * height**2)
    deflection = 4 * load * span**3 / (young * height**3 * thickness)
    taper = 1 - height / (2 * span) * math.sqrt(young / (4 * shear_modulus))
    buckling = 4.013 * young * height * thickness**3 / (6 * span**2) * taper
    material = 0.10471 * weld**2 + 0.04811 * height * thickness * (14 + length)
    shares = [shear / 13_600, stress / 30_000, weld / thickness, material / 5]
    return jnp.stack([*shares, 0.125 / weld, deflection / 0.25, load / buckling]) - 1


def welded_beam() -> Problem:
    """The cheapest welded cantilever, under seven limits: weld size and length, height, thickness.

    >>> welded_beam().optimum
    1.724852
    """
    return Problem(
        name="welded_beam",
        fun=_beam_cost,
        constraints=_beam_limits,
        space=Box(0.1, [2, 10, 10, 2]),
        optimum=1.724852,
        x_optimum=np.array([0.20572964, 3.47048867, 9.03662391, 0.20572964]),
        confined=True,
    )


def _spring_weight(x: Array) -> Array:
    wire, coil, turns = x
    return (turns + 2) * coil * wire**2


def _spring_limits(x: Array) -> Array:
    wire, coil, turns = x
    deflection = 1 - coil**3 * turns / (71_785 * wire**4)
    shear = (4 * coil**2 - wire * coil) / (12_566 * wire**3 * (coil - wire)) + 1 / (5108 * wire**2)
    surge = 1 - 140.45 * wire / (coil**2 * turns)
    return jnp.stack([deflection, shear - 1, surge, (wire + coil) / 1.5 - 1])


def spring() -> Problem:
    """The lightest coil spring, under four limits: wire diameter, coil diameter, turns.

    >>> spring().optimum
    0.01266523
    """
    return Problem(
        name="spring",
        fun=_spring_weight,
        constraints=_spring_limits,
        space=Box([0.05, 0.25, 2], [2, 1.3, 15]),
        optimum=0.01266523,
        x_optimum=np.array([0.05168906, 0.35671774, 11.28896575]),
        confined=True,
    )


def _vessel_cost(x: Array) -> Array:
    shell, head, radius, length = x[0] / 16, x[1] / 16, x[2], x[3]
    plates = 0.6224 * shell * radius * length + 1.7781 * head * radius**2
    return plates + 3.1661 * shell**2 * length + 19.84 * shell**2 * radius


def _vessel_limits(x: Array) -> Array:
    shell, head, radius, length = x[0] / 16, x[1] / 16, x[2], x[3]
    volume = jnp.pi * radius**2 * (length + 4 / 3 * radius)
    return jnp.stack([0.0193 * radius - shell, 0.00954 * radius - head, 1 - volume / 1_296_000])


def pressure_vessel() -> Problem:
    """The cheapest pressure vessel: shell and head in whole sixteenths of an inch, radius, length.

    >>> pressure_vessel().optimum
    6059.714
    """
    return Problem(
        name="pressure_vessel",
        fun=_vessel_cost,
        constraints=_vessel_limits,
        space=Box([1, 1, 10, 10], [99, 99, 200, 200], integer=[True, True, False, False]),
        optimum=6059.714,
        x_optimum=np.array([13, 7, 42.0984456, 176.6365958]),
    )
