"""What is said before the command to run next. It promises no cure, since none has been tried."""

from gffs.proof.report import Report
from gffs.text import printable


def advice(report: Report) -> str:
    if report.likely_other_image:
        return "Next, compare the matrix's seal and case details with the custody record:"
    if not (report.quarantined or report.healed):
        return "Next, try to write a sound copy. Nothing that exists is changed:"
    if report.parity_found:
        parity = f"The parity file {printable(report.parity_found)} names this seal"
        parity += ", and has not been checked."
    else:
        parity = (
            "No parity file for this seal was found beside the image or its matrix; add "
            "--parity, --replica or --share if you have any."
        )
    return f"{parity} Next, try to heal a copy; only that shows how much can be healed:"
