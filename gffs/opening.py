"""Opens what a command that reads is given: an image with its matrix, or a disclosure."""

from contextlib import ExitStack, suppress
from dataclasses import dataclass

from gffs.custody.trust import Trust
from gffs.disclosure.file import DisclosureHead
from gffs.disclosure.view import DisclosedView, is_disclosure
from gffs.errors import Error, InputError, warn
from gffs.heal.choice import HealerChoice
from gffs.matrix import frame
from gffs.proof.image.evidence import Evidence
from gffs.sources.detect.images import head_of
from gffs.sources.locations import open_file, shown
from gffs.sources.source import ReadError
from gffs.view.base import ProvenView
from gffs.view.view import View


def _is_taken_for_its_image(evidence: Evidence) -> bool:
    """A disclosure may also be sealed like any other file, and is an image to that matrix."""
    with suppress(Error, ReadError):
        source, sealed_size = evidence.source, evidence.matrix.layout.size
        if source.size != sealed_size and head_of(source) == frame.DISCLOSURE.magic:
            with open_file(source.files[0]) as file:
                return DisclosureHead(file).seal == evidence.matrix.seal
    return False


def warn_of_needless_matrix(evidence: Evidence) -> None:
    if _is_taken_for_its_image(evidence):
        warn(
            f"{evidence.source.name} is a disclosure, but with a matrix it is taken for the whole "
            "image, and cannot match; name it alone, with no matrix beside it"
        )


def needs_the_image(name: str, command: str) -> InputError:
    return InputError(
        f"{name}: it is a disclosure, and `gffs {command}` needs the image itself; "
        "a damaged disclosure is replaced by another copy from its sender"
    )


def refuse_disclosure(evidence: Evidence, command: str) -> None:
    if _is_taken_for_its_image(evidence):
        raise needs_the_image(evidence.source.name, command)


@dataclass(frozen=True)
class Request:
    image: str
    matrix: str | None
    trust: Trust
    inside: bool
    healing: HealerChoice
    refuse_unacquired: bool
    jobs: int

    def open(self, stack: ExitStack) -> tuple[ProvenView, list[str]]:
        """The view, which `stack` closes, and the files that it reads."""
        if is_disclosure(self.image, self.matrix):
            if self.healing:
                raise InputError(
                    f"{shown(self.image)}: it is a disclosure, on which no healer runs; leave out "
                    "--heal, --parity, --replica and --share, or ask for another copy of it"
                )
            view = DisclosedView(self.image, self.trust, self.jobs, self.refuse_unacquired)
            return stack.enter_context(view), view.evidence.files
        return self.open_image(stack)

    def open_image(self, stack: ExitStack) -> tuple[View, list[str]]:
        evidence = stack.enter_context(
            Evidence.open(self.image, self.matrix, self.trust, self.inside)
        )
        warn_of_needless_matrix(evidence)
        healers, files = self.healing.open(evidence, self.jobs, stack)
        view = View(evidence, self.jobs, healers, self.refuse_unacquired)
        return stack.enter_context(view), [*evidence.files, *files]
