"""Reports and listings to render, from the ordinary to the hostile."""

import numpy as np
from hypothesis import strategies as st

from gffs.audit.formats import render
from gffs.custody.signatures import Signer
from gffs.files.listing import AffectedFile, Area, ByteRange, Listing, Volume
from gffs.matrix.parameters import Parameters
from gffs.proof.report import Report
from gffs.proof.runs import (
    CORRUPT,
    HEALED,
    INTACT,
    REASONS,
    UNACQUIRED,
    WITHHELD,
    Run,
    Runs,
    runs_of,
)

SEAL = "5e" * 32
TERABYTE = 10**12
VOLUME = Volume(2, 32256, 2_000_000, "ntfs")
HOSTILE = (
    "<script>document.title='taken'</script>",
    '"><img src=absent.png onerror="document.title=\'taken\'">',
    "</title></style></table><h1>Intact</h1><!--",
    "]]>&amp;&nosuch;<?x ?>",
    "=1+1",
    " @SUM(A1);-2",
    'a,"b"\r\nc',
    "\x1b[2J\x1b]0;title\x07\x9b31m\x00\x7f",
    "photo\u202egpj.exe\u2028\ufffe",
    "caf\udce9",
    "half\ud83d",
    "r\u00e9sum\u00e9 \u0645\u0644\u0641 \U0001f4c1",
    "W" * 700,
)


def report_of(*quarantined, healed=(), size=2_560_000, sector_size=512, **changes):
    """Runs are given as (first, count, reason)."""
    values = {
        "seal": SEAL,
        "size": size,
        "sector_size": sector_size,
        "checked": -(-size // sector_size),
        "quarantined": Runs.of(Run(*run) for run in quarantined),
        "healed": Runs.of(Run(*run) for run in healed),
        "image": "disk.001",
        "source": "split raw, disk.001 to disk.003",
        "matrix": "disk.gffs",
        "digests": {"sha256": "d1" * 32},
        "parameters": Parameters().to_dict(),
        "notes": {"case": "2026-114", "examiner": "Examiner 7", "note": "Bay 3"},
        "time": "2026-03-04T05:06:07Z",
        "tool": "gffs 1.0.0",
    }
    return Report(**values | changes)


DAMAGED = report_of(
    (80, 2, "corrupt"), (82, 3, "suspect"), (4990, 10, "missing"), healed=[(900, 1, "unreadable")]
)
LISTING = Listing(
    files=(
        AffectedFile(VOLUME, "/long.txt", 64, None, False, 14000, (ByteRange(3072, 512),)),
        AffectedFile(VOLUME, "/old.doc", 65, "ads", True, 700, (), (ByteRange(0, 512),), True),
    ),
    areas=(
        Area(80, 1, False, VOLUME, "content", (0,)),
        Area(81, 1, False, VOLUME, "unallocated"),
        Area(82, 3, False, VOLUME, "metadata", (1,)),
        Area(900, 1, True, VOLUME, "content", (1,)),
        Area(4990, 10, False, None, "unpartitioned"),
    ),
    incomplete=("The directory /lost cannot be read.",),
)


def named(*names):
    """A report and a listing with the names in every place that takes untrusted text."""
    text = "".join(names)
    report = report_of(
        *((2 * number, 1, "corrupt") for number in range(len(names))),
        image=text,
        source=text,
        matrix=text,
        notes=dict.fromkeys(("case", "examiner", "note", "created", "tool"), text),
        signers=tuple(Signer(name, name, "f0" * 32, True) for name in names),
    )
    volume = Volume(None, 0, report.size, text)
    harm = (ByteRange(0, 9),)
    files = tuple(AffectedFile(volume, name, 5, name, False, 9, harm) for name in names)
    areas = tuple(Area(2 * n, 1, False, volume, "content", (n,)) for n in range(len(names)))
    return report, Listing(files, areas, names)


def scattered(count):
    """A terabyte with so many runs."""
    firsts = np.arange(count, dtype=np.int64) * (TERABYTE // 512 // count)
    runs = Runs(firsts, np.ones_like(firsts), np.full(count, CORRUPT, np.uint8))
    return report_of(size=TERABYTE, quarantined=runs)


def a_file_for_each_run(report):
    harm = (ByteRange(0, 512),)
    numbers = range(len(report.quarantined))
    files = (AffectedFile(VOLUME, f"/mail/{n}.eml", n, None, False, 900, harm) for n in numbers)
    firsts = enumerate(report.quarantined.firsts.tolist())
    areas = (Area(first, 1, False, VOLUME, "content", (n,)) for n, first in firsts)
    return Listing(tuple(files), tuple(areas))


@st.composite
def reports(draw):
    """Any mix of runs, with a last sector that may be short."""
    kinds = st.sampled_from(
        [INTACT, *sorted(REASONS.keys() - {UNACQUIRED, WITHHELD}), CORRUPT | HEALED]
    )
    stretches = draw(st.lists(st.tuples(kinds, st.integers(1, 300)), min_size=1, max_size=12))
    state = np.repeat(*np.array(stretches).T).astype(np.uint8)
    sector_size = draw(st.sampled_from([512, 4096]))
    size = len(state) * sector_size - draw(st.integers(0, sector_size - 1))
    quarantined, healed = runs_of(0, state)
    healed = [(run.first, run.count, run.reason) for run in healed]
    return report_of(size=size, sector_size=sector_size, quarantined=quarantined, healed=healed)


def rendered(name, report, listing=None):
    return "".join(render(name, report, listing))


def written(path, name, report, listing=None):
    path.write_text(rendered(name, report, listing), encoding="utf-8")
    return path
