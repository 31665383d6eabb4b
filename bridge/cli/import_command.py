"""The options of `import`. The work is imported only when the command runs, so that other commands start fast."""

from pathlib import Path
from typing import Any

import click

_PATH = click.Path(path_type=Path)


@click.command("import")
@click.argument("file", type=_PATH)
@click.option("--table", type=click.Choice(["hr", "ir", "coil", "di"], False), help="Where the file names none.")
@click.option(
    "--base", type=click.Choice(["0", "1", "modicon", "modicon0"], False),
    help="The first register: 0, 1, as 40001, or as 40000.",
)  # fmt: skip
@click.option("--start", metavar="NUMBER", help="Added to each address, where the list gives offsets into a block.")
@click.option("--overlap", type=click.Choice(["keep", "first"], False), help="What to do with points on one register.")
@click.option("--radix", type=click.Choice(["10", "16"]), help="Whether addresses with no 0x are decimal or hex.")
@click.option("--scale", type=click.Choice(["multiply", "divide", "power"], False), help="What the scale column does.")
@click.option("--type", metavar="TYPE", help="The type of rows that give none.")
@click.option("--swap", metavar="ORDER", help="The order of rows that give none, like CDAB.")
@click.option("--strings", type=click.Choice(["bytes", "words"], False), help="What the N of string[N] counts.")
@click.option("--cpu", metavar="FAMILY", help="The PLC that the list is of: q, l, iq-r, fx5, or an LS one like xgk.")
@click.option("--device", metavar="NAME", help="Which device of a modpoll file.")
@click.option(
    "--column", metavar="KEY=HEADING", multiple=True,
    help="Which column holds what, by its heading or its letter, like name=description or address=C. May be repeated.",
)  # fmt: skip
@click.option("--sheet", metavar="NAME", multiple=True, help="Read only this sheet of a workbook. May be repeated.")
@click.option("--header", metavar="ROW", help="The number of the row that has the headings, two like 3-4, or none.")
@click.option("--encoding", metavar="NAME", help="The encoding of a text file, like cp1252, cp949, cp932 or gbk.")
@click.option(
    "--map", metavar="KEY:CELL=VALUE", multiple=True, help="What a cell means, like type:UL=u32. May be repeated."
)
@click.option("--recipe", type=_PATH, metavar="FILE", help="Take answers from this file. Options here override it.")
@click.option("--save-recipe", type=_PATH, metavar="FILE", help="Save all the answers in this file.")
def import_(file: Path, recipe: Path | None, save_recipe: Path | None, **options: Any) -> None:
    """Print a points file from an XG5000, GX Works or Kepware export, a modpoll file or a vendor's table.

    Where FILE leaves open something that changes a value, a terminal asks you. Elsewhere all the questions are
    printed, each with the options that answer it, and the exit status is 2.
    """
    from bridge.cli import import_list

    import_list.run(file, options, recipe, save_recipe)
