"""The kinds of plant. Each has its own seeds, so new equipment in one changes no plant of the other."""

from collections.abc import Callable
from typing import NamedTuple

from tests.simulation import checker, configuration, generate, world
from tests.simulation.cell import checker as cell_checker
from tests.simulation.cell import configuration as cell_configuration
from tests.simulation.cell import generate as cell_generate
from tests.simulation.cell import steps
from tests.simulation.cell import world as cell_world
from tests.simulation.melsec import generate as melsec_generate
from tests.simulation.melsec import rules as melsec_rules
from tests.simulation.melsec import world as melsec_world


class Family(NamedTuple):
    generate: Callable
    text: Callable
    simulate: Callable
    check: Callable
    rules: tuple


PLANTS = Family(generate.generate, configuration.text, world.simulate, checker.check, checker.RULES)
CELLS = Family(
    cell_generate.generate, cell_configuration.text, cell_world.simulate, cell_checker.check, cell_checker.RULES
)
STEPS = CELLS._replace(generate=steps.generate, simulate=steps.simulate)
MELSEC = Family(
    melsec_generate.generate, configuration.text, melsec_world.simulate, melsec_rules.check, melsec_rules.RULES
)
FAMILIES = {"plants": PLANTS, "cells": CELLS, "steps": STEPS, "melsec": MELSEC}
