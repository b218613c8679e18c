"""Verbs that agree with a count."""


def be(count: int) -> str:
    return "is" if count == 1 else "are"


def was(count: int) -> str:
    return "was" if count == 1 else "were"
