"""Recipes: the answers to an import, kept in a TOML file for the next version of the same list."""

import json
import os
import re
import stat
from pathlib import Path

import attrs
import tomlkit

from bridge import storage
from bridge.files import text
from bridge.files.problems import BadFile, Problems
from bridge.files.toml import Document
from bridge.importing.answers import REPEATABLE, Answers
from bridge.links.connection import error_text
from protocols.options import nearest

FORMAT = 1
_OPTIONS = tuple(attrs.fields_dict(Answers))
_NEW = f"# Answers for: fieldbridge import LIST --recipe THIS_FILE\nformat = {FORMAT}\n"


def _document(path: Path) -> tuple[text.Text, Document]:
    data = text.read_bytes(path)
    not_a_recipe = f"{path}: this is not a recipe, which has the line format = {FORMAT}; --save-recipe writes one"
    if data.startswith(text.WORKBOOK_MARKS) or path.suffix.lower() in (".csv", ".tsv"):
        raise BadFile(not_a_recipe)
    decoded = text.decode(data, path)
    document = Document(decoded.content, path)
    version = document.values.get("format")
    if version is None:
        raise BadFile(not_a_recipe)
    if str(version) != str(FORMAT):
        advice = f"this version reads format {FORMAT}, so upgrade fieldbridge or save the recipe again"
        raise BadFile(f"{document.locate(('format',))}: the recipe has format {version!r}; {advice}")
    return decoded, document


def _values(option: str, written: object) -> list[str]:
    """What a key holds, as the values of its option. Raises ValueError."""
    if option not in _OPTIONS:
        raise ValueError(f"unknown key {option!r}; {nearest(option, _OPTIONS)}")
    if isinstance(written, list) and option not in REPEATABLE:
        raise ValueError(f"{option} takes one value, not a list")
    values = written if isinstance(written, list) else [written]
    if not all(type(each) in (str, int) for each in values):
        example = f'{option} = ["...", "..."]' if option in REPEATABLE else f'{option} = "..."'
        raise ValueError(f"{option} takes what --{option} takes, in quotes: {example}")
    return [str(each) for each in values]


def read(path: Path) -> Answers:
    """Raises BadFile, with every fault of the file."""
    decoded, document = _document(path)
    if decoded.doubt:  # A cell that is misread here would match no cell of the list.
        raise BadFile(f"{path}: the recipe's encoding is in doubt; save it as UTF-8")
    answers, problems = Answers(), Problems()
    for option, written in document.values.items():
        if option == "format":
            continue
        try:
            for value in _values(option, written):
                answers = answers.adding(option, value)
        except ValueError as error:
            problems.error(document.locate((option,)), str(error))
    problems.check()
    return answers


def overridden(older: Answers, newer: Answers) -> Answers:
    """Both sets of answers. Where they answer the same thing, `newer` holds."""
    keys = {key for key, _ in newer.columns()} - {"ignore"}
    headings = {heading.casefold() for _, heading in newer.columns()}
    cells = {(key, cell) for key, cell, _ in newer.mappings()}
    columns = zip(older.column, older.columns(), strict=True)
    mappings = zip(older.map, older.mappings(), strict=True)
    answers = attrs.evolve(
        older,
        sheet=() if newer.sheet else older.sheet,
        column=tuple(each for each, (key, name) in columns if key not in keys and name.casefold() not in headings),
        map=tuple(each for each, (key, cell, _) in mappings if (key, cell) not in cells),
    )
    for option, value in newer.options():
        answers = answers.adding(option, value)
    return answers


def _string(value: str) -> str:
    """A TOML string in which every character shows. JSON's escapes are TOML's too."""
    quoted = json.dumps(value, ensure_ascii=False)
    return "".join(each if each.isprintable() else f"\\U{ord(each):08X}" for each in quoted)


def _written(option: str, values: list[str]) -> str:
    if option in REPEATABLE:
        return "[\n" + "".join(f"    {_string(each)},\n" for each in values) + "]"
    return values[0] if re.fullmatch(r"0|[1-9][0-9]{0,8}", values[0]) else _string(values[0])


def existing(path: Path) -> str:
    """The text that saving starts from. Raises BadFile if saving would destroy a file that is no recipe."""
    if not os.path.isdir(path.parent):
        raise BadFile(f"{path}: its folder does not exist; make it, or save the recipe elsewhere")
    if not os.path.exists(path) or not text.read_bytes(path):
        return _NEW
    try:
        return _document(path)[0].content.rstrip("\n") + "\n"
    except BadFile:
        raise BadFile(f"{path}: this is no recipe of format {FORMAT}, so it is kept; choose another name") from None


def _mode_for(path: Path) -> int:
    """The file's own permissions, or those that any new file of this user gets."""
    if path.exists():
        return stat.S_IMODE(path.stat().st_mode)
    umask = os.umask(0o077)  # The mask can be read only by setting it.
    os.umask(umask)
    return 0o666 & ~umask


def save(path: Path, answers: Answers) -> None:
    """Write the file whole or not at all. A recipe that is there keeps its comments. Raises BadFile."""
    document = tomlkit.parse(existing(path))
    wanted: dict[str, list[str]] = {}
    for option, value in answers.options():
        if re.search("[\ud800-\udfff]", value):
            raise BadFile(f"{path}: --{option} holds bytes that are not text; set the terminal to UTF-8")
        wanted.setdefault(option, []).append(value)
    for option in document.keys() - wanted.keys() - {"format"}:
        del document[option]
    for option, values in wanted.items():
        if document.get(option) != (item := tomlkit.value(_written(option, values))):
            document[option] = item
    target = path.resolve()  # A symbolic link must stay a link.
    try:
        storage.write_whole(target, tomlkit.dumps(document).encode(), _mode_for(target))
    except OSError as error:
        raise BadFile(f"{path}: the recipe cannot be saved ({error_text(error)}); choose another place") from None
