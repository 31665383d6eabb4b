"""Prints the package's copyright file: notices.py LICENSE FOLDER, where FOLDER holds the installed libraries."""

import sys
from importlib.metadata import Distribution, distributions
from pathlib import Path

INSTALLED_AT = "/usr/lib/fieldbridge"
LGPL_NOTICE = f"""The OPC UA server uses the library asyncua (https://github.com/FreeOpcUa/opcua-asyncio),
whose copyright is its authors'. The library and its use are covered by the GNU Lesser General Public License,
version 3 or later.
That licence and the GNU General Public License, to which it adds, are beside this file as LGPL-3 and GPL-3.
The library is unchanged, and its source is {INSTALLED_AT}/asyncua. You may change it or replace it there."""

CODEMIRROR_LICENCES = "bridge/web/static/codemirror-LICENSE.txt"


def licence_files(library: Distribution) -> list[str]:
    return [
        f"{INSTALLED_AT}/{file}"
        for file in library.files or ()
        if file.parts[0].endswith(".dist-info")
        and ("licenses" in file.parts or file.name.upper().startswith(("LICEN", "COPYING", "NOTICE")))
    ]


def main(own_licence: str, folder: str) -> None:
    print(Path(own_licence).read_text())
    print(LGPL_NOTICE)
    print("\nThis package holds these libraries. Each has its own licence, which stands in the files named.")
    for library in sorted(distributions(path=[folder]), key=lambda each: each.name.lower()):
        if library.name != "fieldbridge":
            print(f"\n{library.name} {library.version}")
            # A few wheels have no licence file, and name their licence only in their metadata.
            metadata = [f"{INSTALLED_AT}/{file}" for file in library.files or () if file.name == "METADATA"]
            for path in licence_files(library) or metadata:
                print(f"  {path}")
    print(f"\nThe page's editor, {INSTALLED_AT}/bridge/web/static/codemirror.js, is built from these packages.\n")
    print(Path(folder, CODEMIRROR_LICENCES).read_text(encoding="utf-8"))


if __name__ == "__main__":
    main(*sys.argv[1:])
