"""Importing this package fills the list of scenarios."""

from tests.compat.scenario import SCENARIOS
from tests.compat.scenarios import builtins, commands, files, mqtt, routes, transfers, watching

__all__ = ["SCENARIOS", "builtins", "commands", "files", "mqtt", "routes", "transfers", "watching"]
