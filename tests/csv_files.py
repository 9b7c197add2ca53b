"""Tables as plain text, written and read without the project's own code."""

import csv


def save(folder, name, *lines):
    (folder / name).write_text("\n".join([*lines, ""]), encoding="utf-8")
    return folder / name


def rows(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))
