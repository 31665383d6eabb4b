"""Editing the configuration, its points files and its maps from the page."""
