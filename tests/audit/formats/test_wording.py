import html
from dataclasses import replace

import pytest

from gffs.audit.formats import verdict_sentence
from gffs.audit.formats.wording.sectors import MEANINGS
from gffs.custody.signatures import Signer
from gffs.files.listing import Listing
from gffs.proof.runs import REASONS
from tests.audit.formats.samples import DAMAGED, LISTING, SEAL, rendered, report_of

ONE = (80, 1, "corrupt")
SENTENCES = {
    "The image is intact: all 5,000 sectors are proven unchanged since sealing.": report_of(),
    "The image is intact: it is proven unchanged since sealing.": report_of(size=1),
    "The image is intact: it is proven unchanged since sealing. The matrix file is damaged.": (
        report_of(size=1, matrix_damaged=True)
    ),
    "No damage has been found so far, but only 256 of 5,000 sectors are checked.": (
        report_of(checked=256)
    ),
    "The image is damaged: 1 of 5,000 sectors is quarantined. "
    "The other 4,999 are proven unchanged.": report_of(ONE),
    "The image is damaged: 1 of 5,000 sectors is quarantined. 4,744 sectors are not checked yet.": (
        report_of(ONE, checked=256)
    ),
    "The image is damaged: 1 of 5,000 sectors had to be healed. "
    "The other 4,999 are proven unchanged.": report_of(healed=[ONE]),
    "The image is damaged: it is 7 bytes longer than what was sealed. "
    "The 5,000 sealed sectors are proven unchanged.": report_of(extra_bytes=7),
    "The image is damaged: 15 of 5,000 sectors are quarantined, 1 more had to be healed and it is "
    "1 byte longer than what was sealed. The other 4,984 are proven unchanged.": (
        replace(DAMAGED, extra_bytes=1)
    ),
    "The image is damaged: 5,000 of 5,000 sectors are quarantined.": report_of(
        (0, 5000, "missing")
    ),
    "The matrix most likely belongs to another image: 4,000 of 5,000 sectors are quarantined.": (
        report_of((0, 4000, "suspect"), likely_other_image=True)
    ),
}
CAVEATS = {
    "The matrix itself was not authenticated": {"authenticated_by": ()},
    "a fault of the matrix file, not of the image": {"matrix_damaged": True},
    "Check that image and matrix go together": {"likely_other_image": True},
    "does not cover the 9 bytes after the sealed end": {"extra_bytes": 9},
    "The check is partial": {"checked": 1},
    "Healed sectors are still damaged in the image": {"healed": [(9, 1, "corrupt")]},
    "weak hash, md5": {"parameters": {"hash": "md5"}},
    "weak hash, sha1": {"parameters": {"hash": "sha1"}},
    "A signature is invalid": {"signers": (Signer("Key A", "", "", False),)},
}


@pytest.fixture(params=["text", "html"])
def words(request):
    return lambda *given: " ".join(html.unescape(rendered(request.param, *given)).split())


@pytest.mark.parametrize("sentence", SENTENCES)
def test_the_verdict_claims_no_more_than_was_proven(sentence):
    assert verdict_sentence(SENTENCES[sentence]) == sentence


@pytest.mark.parametrize("caveat", CAVEATS)
def test_a_caveat_appears_when_it_applies_and_only_then(words, caveat):
    sound = {"authenticated_by": ("seal",)}
    assert caveat not in words(report_of(ONE, **sound))
    assert caveat in words(report_of(ONE, **sound | CAVEATS[caveat]))


@pytest.mark.parametrize("reason", REASONS.values())
def test_a_reason_is_explained_where_it_occurs(words, reason):
    assert MEANINGS[reason] in words(report_of((1, 1, reason)))


def test_the_case_the_source_the_seal_and_the_recorded_digests_are_shown(words):
    text = words(DAMAGED)
    facts = *DAMAGED.notes.values(), DAMAGED.source, SEAL, "Sealed sha256", "d1" * 32, "2,560,000"
    assert [fact for fact in facts if fact not in text] == []
    assert "verified" not in text


@pytest.mark.parametrize(
    ("valid", "trusted", "standing"),
    [(True, True, "valid and trusted"), (True, False, "not trusted"), (False, False, "INVALID")],
)
def test_a_signer_is_shown_with_the_standing_of_the_signature(words, valid, trusted, standing):
    text = words(report_of(signers=(Signer("Key A", "2026-01-02", "f0" * 32, valid, trusted),)))
    assert all(each in text for each in ("Key A", "2026-01-02", "f0" * 32, standing))
    assert ("valid and trusted" in text) == trusted


def test_files_are_named_with_what_is_touched_and_runs_with_what_they_hold(words):
    text = words(DAMAGED, LISTING)
    assert "512 bytes damaged (3072-3583)" in text
    assert "/long.txt; unallocated space (partition 2, ntfs)" in text
    assert "metadata of /old.doc:ads (deleted)" in text
    assert "The list of files is incomplete" in text
    assert "The directory /lost cannot be read." in text


def test_the_name_at_sealing_is_shown_only_if_it_differs(words):
    assert "Sealed image" in words(report_of(notes={"image": "first.dd"}))
    assert "Sealed image" not in words(report_of(notes={"image": DAMAGED.image}))


def test_an_incomplete_empty_list_does_not_clear_the_files(words):
    assert "No file is affected" in words(DAMAGED, Listing())
    assert "No file is affected" not in words(DAMAGED, Listing(incomplete=("The parser failed",)))
