"""Named sections lie outside the seal and under a signature, and rot in them is contained."""

import random

import pytest

import gffs
from gffs import outputs
from gffs.codes import Gfiic
from gffs.custody import signing
from gffs.custody.intake import open_source
from gffs.custody.trust import Trust
from gffs.matrix import derived
from gffs.matrix.file import Matrix
from gffs.matrix.notes import Notes
from gffs.matrix.parameters import Parameters
from gffs.matrix.sealing import MatrixSpec, write_matrix
from gffs.matrix.sections.directory import FRAGMENT
from gffs.matrix.sections.reader import SectionLost
from gffs.parallel import no_progress
from tests.lab import MIB, flip, random_image, run
from tests.matrix.by_hand import rewrite_header
from tests.second_verifier import Scheme, matrix_of, notes_of, seal_of, sections_of, sha256

RECORD = random.Random(1).randbytes(3 * FRAGMENT + 100)


class EveryNthDigest:
    def __init__(self, hasher, setting):
        self.step = setting

    def add(self, digests):
        yield b"hole" if digests is None else digests[:: self.step].tobytes()

    def finish(self):
        yield b"end"


@pytest.fixture(autouse=True)
def maker(monkeypatch):
    monkeypatch.setitem(derived.MAKERS, "sample", EveryNthDigest)


def seal_with_sections(image, parameters=None, step=2):
    spec = MatrixSpec(
        parameters or Parameters(), Notes("7"), (), (), {"record": RECORD}, {"sample": step}
    )
    matrix = image.with_name("matrix.bin")
    with open_source(str(image)) as source, outputs.create(str(matrix), [], True) as out:
        write_matrix(source, out, spec, 1, no_progress)
        out.commit()
    return matrix


@pytest.fixture
def paths(tmp_path):
    image = random_image(tmp_path / "image.dd", MIB // 2)
    return image, seal_with_sections(image)


def sample_of(image):
    data = image.read_bytes()
    return b"".join(sha256(data[at : at + 512]) for at in range(0, len(data), 1024)) + b"end"


def places(matrix, name):
    with Matrix.open(str(matrix)) as opened:
        return opened.layout.section_copies(opened.sections.get(name))


@pytest.mark.parametrize("mode", ["rehash", "direct"])
def test_sections_are_stored_as_the_format_says_and_leave_the_seal_alone(tmp_path, mode):
    image = random_image(tmp_path / "image.dd", MIB // 2)
    written = seal_with_sections(image, Parameters(mode=mode, digest_parity=False)).read_bytes()
    sections = [("record", 2, 0, RECORD), ("sample", 1, 2, sample_of(image))]
    scheme = Scheme(mode=mode, digests=(), digest_parity=False)
    assert sections_of(written) == sections
    assert written == matrix_of(image, scheme, notes_of(written), sections)
    assert seal_of(written) == seal_of(matrix_of(image, scheme, b""))


def test_a_maker_is_told_of_holes_and_may_give_more_than_is_kept_in_memory(tmp_path):
    image = tmp_path / "image.dd"
    with open(image, "wb") as file:
        file.seek(256 * MIB)
        file.write(b"x" * 20 * MIB)
    with Matrix.open(str(seal_with_sections(image, step=1))) as matrix:
        data, sound = matrix.sections.read(matrix.sections.get("sample"), 0, 1 << 30)
    assert data.tobytes() == b"hole" + sha256(b"x" * 512) * 40960 + b"end" and sound.all()


def test_a_section_that_was_never_there_is_none(paths):
    with Matrix.open(str(paths[1])) as matrix:
        assert matrix.sections.content("other") is matrix.sections.get("other") is None


def test_rot_in_a_derived_section_costs_its_fragment_and_marks_the_matrix(paths):
    image, matrix = paths
    assert not gffs.verify(*paths).matrix_damaged
    flip(matrix, places(matrix, "sample")[0] + FRAGMENT + 50)
    report = gffs.verify(*paths)
    assert (report.verdict, report.matrix_damaged) == ("intact", True)
    with Matrix.open(str(matrix)) as opened:
        data, sound = opened.sections.read(opened.sections.get("sample"), 10, 3 * FRAGMENT - 5)
    sample = sample_of(image)
    assert sound.tolist() == [True, False, True]
    assert (
        data.tobytes()
        == sample[10:FRAGMENT] + bytes(FRAGMENT) + sample[2 * FRAGMENT : 3 * FRAGMENT - 5]
    )


def test_two_damaged_copies_mend_each_other_until_a_fragment_is_lost_twice(paths):
    _, matrix = paths
    front, back = places(matrix, "record")
    flip(matrix, front)
    flip(matrix, back + 2 * FRAGMENT + 50)
    assert gffs.verify(*paths).matrix_damaged
    with Matrix.open(str(matrix)) as opened:
        assert (opened.sections.content("record"), opened.damaged) == (RECORD, True)
    flip(matrix, back)
    with Matrix.open(str(matrix)) as opened, pytest.raises(SectionLost, match="'record'"):
        opened.sections.content("record")
    assert gffs.verify(*paths).verdict == "intact"


def test_a_fragment_that_is_forged_with_its_check_is_not_taken(paths):
    _, matrix = paths
    with Matrix.open(str(matrix)) as opened:
        forged = bytes(FRAGMENT) + opened.sections.get("record").check_of(0, bytes(FRAGMENT))
    front, back = places(matrix, "record")
    with open(matrix, "r+b", buffering=0) as file:
        file.seek(front)
        file.write(forged)
        with Matrix.open(str(matrix)) as opened:
            assert (opened.sections.content("record"), opened.damaged) == (RECORD, True)
        file.seek(back)
        file.write(forged)
    with Matrix.open(str(matrix)) as opened, pytest.raises(SectionLost):
        opened.sections.content("record")


def test_a_signature_holds_for_these_sections_only(paths, tmp_path):
    image, matrix = paths
    key = str(tmp_path / "key")
    signing.write_keys(key, lambda: None, False)
    signing.add_signature(str(matrix), signing.SigningKey(key, str), "Intake", Trust.of(None, []))
    assert gffs.verify(*paths, trust=key + ".pub").verdict == "intact"
    written = matrix.read_bytes()
    for sections in [], [("record", 2, 0, b"other")], sections_of(written)[1:]:
        matrix.write_bytes(matrix_of(image, Scheme(digests=()), notes_of(written), sections))
        with pytest.raises(gffs.TrustError):
            gffs.verify(*paths, trust=key + ".pub")


def test_extend_keeps_what_is_attached_and_derives_the_rest_again(paths, tmp_path):
    from gffs.extend import extend
    from gffs.proof.image.evidence import Evidence

    image, matrix = paths
    seal_with_sections(image, Parameters(Gfiic(errors=1)))
    with Evidence.open(str(image), str(matrix), Trust.of(None, [])) as evidence:
        extend(evidence, 2, str(tmp_path / "new"), False, 1, no_progress)
    assert sections_of((tmp_path / "new").read_bytes()) == sections_of(matrix.read_bytes())
    for place in places(matrix, "record"):
        flip(matrix, place)
    said = run("extend", *paths, "--errors", 2, "-o", tmp_path / "newer", code=1).stderr
    assert "both copies of its section 'record'" in said and not (tmp_path / "newer").exists()


def test_shares_carry_the_sections(paths, tmp_path):
    shares = [tmp_path / name for name in "ab"]
    run("disperse", *paths, *shares, "--need", 1)
    run("gather", shares[1], "-o", tmp_path / "back.dd", "--matrix", tmp_path / "back.dd.gffs")
    assert (tmp_path / "back.dd.gffs").read_bytes() == paths[1].read_bytes()


@pytest.mark.parametrize(
    ("field", "cause"),
    [
        ((307, "B", 3), "newer gffs"),
        ((296, "B", 0xFF), "newer gffs"),
        ((296, "11s", b""), "reserved"),
        ((296, "11s", b"sample"), "one name"),
        ((312, "Q", 0), "absurd"),
        ((312, "Q", 1 << 40), "absurd"),
    ],
)
def test_an_absurd_directory_is_refused(paths, field, cause):
    rewrite_header(paths[1], field)
    with pytest.raises(gffs.InputError, match=cause):
        gffs.verify(*paths)


def test_a_signed_section_is_held_against_its_hash_and_not_only_its_fragment_checks(tmp_path):
    image = random_image(tmp_path / "image.dd", MIB)
    gffs.seal(image, matrix := tmp_path / "matrix.bin", wide_parity=1)
    run("keygen", tmp_path / "key")
    run("sign", matrix, "--key", tmp_path / "key")
    with Matrix.open(str(matrix)) as opened:
        section = opened.sections.get("wide")
    with open(matrix, "r+b") as file:
        file.seek(places(matrix, "wide")[0])
        file.write(bytes(FRAGMENT) + section.check_of(0, bytes(FRAGMENT)))
    assert gffs.verify(image, matrix, trust=tmp_path / "key.pub").matrix_damaged
    with gffs.open(image, matrix, trust=tmp_path / "key.pub") as lazy:
        assert lazy.report().matrix_damaged
