"""Editing the configuration, its points files and its maps from the page.

`review` checks a change in memory, with the usual loader. `folder` says which files it may reach, and `secrets` hides
passwords and puts them back. `keys` locks every key whose parser accepts a path, so a new key that takes harmless text
needs a rule there, or a kind from `bridge.settings.editing`. `bridge.files.journal` saves the files as one change.
`upload` imports a list in a child process.
"""
