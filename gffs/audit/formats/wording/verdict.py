"""The verdict, in one or two sentences."""

from gffs.audit.formats.wording.grammar import be, was
from gffs.proof.report import Report
from gffs.text import counted


def verdict_sentence(report: Report) -> str:
    """The verdict in plain words."""
    if report.is_disclosure:
        return _about_disclosure(report)
    container = " Its container is damaged." if report.container_damage else ""
    matrix = " The matrix file is damaged." if report.matrix_damaged else ""
    return _about_image(report) + container + matrix


def _about_image(report: Report) -> str:
    total = counted(report.sectors, "sector")
    if report.verdict == "partial":
        if report.likely_other_image:
            return "The matrix most likely belongs to another image: samples of it do not match."
        return (
            f"No damage has been found so far, but only {report.checked:,} of {total} "
            f"{be(report.checked)} checked."
        )
    if report.verdict == "intact":
        if report.source_changed:
            return "The image was intact when it was read, but it has been written to since."
        which = f"all {total} are" if report.sectors > 1 else "it is"
        return f"The image is intact: {which} proven unchanged since sealing."
    bad, healed = report.quarantined.sectors, report.healed.sectors
    findings = []
    if bad:
        findings.append(f"{bad:,} of {total} {be(bad)} quarantined")
    if healed:
        which = f"{healed:,} more" if bad else f"{healed:,} of {total}"
        findings.append(f"{which} had to be healed")
    if report.extra_bytes:
        findings.append(f"it is {counted(report.extra_bytes, 'byte')} longer than what was sealed")
    if not findings:
        return "The image is damaged: it does not have the digest that was recorded at sealing."
    found = " and ".join(findings) if len(findings) < 3 else "{}, {} and {}".format(*findings)
    if report.likely_other_image:
        return f"The matrix most likely belongs to another image: {found}."
    looks = ", and looks displaced" if report.looks_displaced else ""
    return f"The image is damaged{looks}: {found}.{_remainder(report, bad + healed)}"


def _remainder(report: Report, affected: int) -> str:
    rest = report.sectors - affected
    if report.checked < report.sectors:
        unchecked = report.sectors - report.checked
        return f" {counted(unchecked, 'sector')} {be(unchecked)} not checked yet."
    if not rest:
        return ""
    which = f"The other {rest:,}" if affected else f"The {counted(rest, 'sealed sector')}"
    if report.source_changed:
        return f" {which} {was(rest)} unchanged when read, but the image has been written to since."
    return f" {which} {be(rest)} proven unchanged."


def _about_disclosure(report: Report) -> str:
    """It says nothing of the image that the disclosure was made from, as that is today."""
    total, bad = counted(report.disclosed, "disclosed sector"), report.quarantined.sectors
    if report.is_only_incomplete:
        found = f"The disclosure is incomplete: {bad:,} of {total} {be(bad)} missing."
    elif bad:
        found = f"The disclosure is damaged: {bad:,} of {total} {be(bad)} quarantined."
    elif report.differing_digests:
        return "The disclosure does not have the digest that was recorded at sealing."
    elif report.container_damage:
        found = "The disclosure file is damaged, but no sector is quarantined."
    elif report.unchecked:
        return (
            f"No damage has been found so far, but only {report.checked:,} of {total} "
            f"{be(report.checked)} checked."
        )
    else:
        found = ""
    return " ".join(filter(None, (found, _other_disclosed(report, bad))))


def _other_disclosed(report: Report, bad: int) -> str:
    if unchecked := report.unchecked:
        return f"{counted(unchecked, 'disclosed sector')} {be(unchecked)} not checked yet."
    if not (rest := report.disclosed - bad):
        return "" if bad else "The disclosure holds no sector."
    which = f"The other {rest:,}" if bad else f"The {counted(rest, 'disclosed sector')}"
    if report.source_changed:
        return f"{which} {was(rest)} as sealed when read, but the file has been written to since."
    return f"{which} {be(rest)} proven unchanged since sealing."
