from dataclasses import replace
from xml.etree import ElementTree

import pytest

from gffs.files.listing import Listing, Volume
from gffs.proof.report import Report
from gffs.text import printable
from tests.audit.formats.samples import DAMAGED, HOSTILE, LISTING, SEAL, named, rendered, report_of
from tests.lab import corpus, tool

GFFS = "{urn:gffs:report:1}"
ODD_VOLUMES = Volume(0, 0, 512, None), Volume(None, 512, 512, "ext4"), Volume(0, 0, 512, None)
CASES = {
    "intact": (report_of(), None),
    "bare": (Report(seal=SEAL, size=0, sector_size=512, checked=0), Listing()),
    "damaged": (DAMAGED, None),
    "files": (DAMAGED, LISTING),
    "volumes": (DAMAGED, Listing(tuple(replace(LISTING.files[0], volume=v) for v in ODD_VOLUMES))),
    "hostile": named(*HOSTILE),
}


def parsed(case):
    return ElementTree.fromstring(rendered("dfxml", *CASES[case]))


@pytest.mark.parametrize("case", CASES)
def test_it_validates_against_the_schema(case):
    document = rendered("dfxml", *CASES[case]).encode()
    flags = "--nonet", "--noout", "--schema", corpus("dfxml/dfxml.xsd")
    assert b"- validates" in tool("xmllint", *flags, "-", input=document).stderr


def test_it_holds_the_verdict_the_seal_and_the_runs_in_bytes():
    root = parsed("damaged")
    assert root.findtext(f".//{GFFS}verdict") == "damaged"
    assert root.findtext(f".//{GFFS}seal") == SEAL
    assert [tuple(run.attrib.values()) for run in root.findall(".//{*}byte_run")] == [
        ("40960", "1024", "quarantined", "corrupt"),
        ("41984", "1536", "quarantined", "suspect"),
        ("460800", "512", "healed", "unreadable"),
        ("2554880", "5120", "quarantined", "missing"),
    ]


def test_files_stand_in_their_volume_with_their_damaged_ranges():
    root = parsed("files")
    (volume,) = root.findall("{*}volume")
    live, deleted = volume.findall("{*}fileobject")
    assert volume.findtext("{*}partition_offset") == "32256"
    assert [live.findtext(f"{{*}}{tag}") for tag in ("filename", "inode")] == ["/long.txt", "64"]
    assert live.find(".//{*}byte_run").get("file_offset") == "3072"
    assert (deleted.findtext("{*}alloc"), deleted.get(f"{GFFS}stream")) == ("0", "ads")
    assert root.findtext(f".//{GFFS}files_incomplete") == LISTING.incomplete[0]
    assert [area.get("kind") for area in root.iter(f"{GFFS}area")] == [
        area.kind for area in LISTING.areas
    ]


def test_hostile_names_are_text_in_elements_and_attributes():
    root, spelled = parsed("hostile"), list(map(printable, HOSTILE))
    assert [each.text for each in root.findall(".//{*}filename")] == [f"{n}:{n}" for n in spelled]
    assert [each.get("name") for each in root.iter(f"{GFFS}signer")] == spelled
