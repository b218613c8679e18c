"""LVM's configuration language, in which a volume group is described."""

import re
from typing import Any

_TOKEN = re.compile(r'#[^\n]*|"((?:[^"\\]|\\.)*)"|([^\s=,\[\]{}"#]+|[=\[\]{}])', re.DOTALL)
_ESCAPE = re.compile(r'\\(["\\])')

Section = dict[str, Any]


def sections(section: Section) -> list[Section]:
    return [each for each in section.values() if isinstance(each, dict)]


def parse(text: str) -> Section:
    """LVM's configuration language. Every value is a text, a list of texts or a section."""
    stack: list[Section] = [{}]
    name, values, is_value = "", None, False
    for token in _TOKEN.finditer(text):
        word, value = token[2], token[2] or (token[1] and _ESCAPE.sub(r"\1", token[1]))
        if word == "{":
            stack.append(stack[-1].setdefault(name, {}))
        elif word == "}":
            stack = stack[:-1] or stack
        elif word in ("[", "]"):
            values, is_value = stack[-1].setdefault(name, []) if word == "[" else None, False
        elif word == "=" or value is None:
            is_value = is_value or word == "="
        elif values is not None:
            values.append(value)
        elif is_value:
            stack[-1][name], is_value = value, False
        else:
            name = value
    return stack[0]
