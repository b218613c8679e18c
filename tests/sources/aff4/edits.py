"""Changes an AFF4 volume as a zip tool would, so that every CRC is right afterwards."""

import zipfile


def rezipped(source, target, suffix, edit, compression=zipfile.ZIP_STORED):
    """Passes each member whose name ends in `suffix` through `edit`. None removes the member."""
    with zipfile.ZipFile(source) as old:
        comment, contents = old.comment, {name: old.read(name) for name in old.namelist()}
    with zipfile.ZipFile(target, "w") as new:
        new.comment = comment
        for name, content in contents.items():
            if not name.endswith(suffix):
                new.writestr(name, content)
            elif (edited := edit(content)) is not None:
                new.writestr(name, edited, compression)
    return target


def with_statement(image, statement):
    return rezipped(image, image, ".turtle", lambda turtle: turtle + b"\n" + statement.encode())
