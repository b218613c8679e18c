"""Opens what a command that reads is given: an image with its matrix, or a disclosure."""

from contextlib import ExitStack
from dataclasses import dataclass

from gffs.custody.trust import Trust
from gffs.disclosure.view import DisclosedView, is_disclosure
from gffs.errors import InputError
from gffs.heal.choice import HealerChoice
from gffs.proof.image.evidence import Evidence
from gffs.view.base import ProvenView
from gffs.view.view import View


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
                    f"{self.image}: it is a disclosure, on which no healer runs; leave out "
                    "--heal, --parity, --replica and --share, or ask for another copy of it"
                )
            view = DisclosedView(self.image, self.trust, self.jobs, self.refuse_unacquired)
            return stack.enter_context(view), view.evidence.files
        return self.open_image(stack)

    def open_image(self, stack: ExitStack) -> tuple[View, list[str]]:
        evidence = stack.enter_context(
            Evidence.open(self.image, self.matrix, self.trust, self.inside)
        )
        healers, files = self.healing.open(evidence, self.jobs, stack)
        view = View(evidence, self.jobs, healers, self.refuse_unacquired)
        return stack.enter_context(view), [*evidence.files, *files]
