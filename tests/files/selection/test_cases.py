"""What `disclose` refuses, withholds and tells of, case by case."""

import os

import pytest

import gffs
from gffs.files.selection.model import Choice
from gffs.volumes.keys import Keyring
from tests.files.selection.handing_over import disclose, extracted, paths
from tests.lab import SECTOR, damage, flip, refusal, result, tool
from tests.volumes import disks
from tests.volumes.disks import FILES
from tests.volumes.examiner import Case
from tests.volumes.luks_volumes import PASSPHRASE, luks
from tests.volumes.shadow_volumes import ntfs_with_copies

LETTER = FILES["docs/letter.txt"]


@pytest.fixture
def part(tmp_path):
    return tmp_path / "part"


def ext2(folder, *commands):
    return Case(disks.ext(folder / "made.img", "ext2", commands=commands), folder)


def test_the_command_hands_over_a_folder_that_a_mount_lists_whole(case, part, tmp_path):
    disk = case("gpt")
    flags = "--path", "8/docs", "--withhold", "8/docs/deep/down/secret.bin"
    told = result("disclose", disk.image, disk.matrix, "-o", part, *flags)
    assert [each["path"] for each in told["withheld_files"]] == ["8/docs/deep/down/secret.bin"]
    assert {"path": "8/large.bin", "what": "its name"} in told["reveals"]
    assert all(each["path"].startswith("8") for each in told["reveals"])
    assert told["disclosed_sectors"] < 200
    (folder := tmp_path / "mnt").mkdir()
    result("mount", part, folder, "--files")
    try:
        assert len(os.listdir(folder / "files/8/docs")) == 3
        assert (folder / "files/8/docs/letter.txt").read_bytes() == LETTER
        with pytest.raises(OSError, match="Input/output error"):
            (folder / "files/8/docs/deep/down/secret.bin").read_bytes()
    finally:
        tool("fusermount3", "-uz", folder)
    flags = "--path", "/link.txt", "--withhold", "4/docs", "--force"
    before = part.read_bytes()
    line = refusal("disclose", disk.image, disk.matrix, "-o", part, *flags)
    assert "4/link.txt is both asked for and withheld (it is another name of 4/docs/letter" in line
    assert part.read_bytes() == before


@pytest.mark.parametrize(
    ("choice", "text"),
    [
        (Choice(["/docs/deep"], withheld_paths=["0/docs"]), "both asked for and withheld"),
        (Choice(is_all=True, withheld_paths=["/Docs"]), "it has no /Docs"),
        (Choice(volumes=["3"]), "it has no volume 3; give one of 0"),
    ],
)
def test_a_choice_that_cannot_be_meant_writes_nothing(choice, text, case, part):
    with pytest.raises(gffs.InputError, match=text):
        disclose(case("ext4"), part, choice)
    assert not part.exists()


def test_nothing_is_withheld_from_a_volume_whose_books_do_not_balance(tmp_path, part):
    with pytest.raises(gffs.InputError, match="volume 0 is incomplete"):
        disclose(ext2(tmp_path, "setb 9000 3"), part, Choice(is_all=True, withheld_paths=["/docs"]))


def test_slack_and_unwritten_blocks_go_with_a_withheld_file(tmp_path, part):
    made = disks.ext(tmp_path / "made.img", commands=["fallocate tiny.txt 1 3"])
    old = disks.filling("earlier content", SECTOR)
    with open(made, "r+b") as file:
        for block in 0, 3:
            at = int(tool("debugfs", "-R", f"bmap tiny.txt {block}", made).stdout.split()[0])
            os.pwrite(file.fileno(), old[block:], at * 1024 + SECTOR)
    told = disclose(Case(made, tmp_path), part, Choice(is_all=True, withheld_paths=["/tiny.txt"]))
    assert old[100:132] not in part.read_bytes()
    assert any("free space, journals and shadow copies" in each for each in told.warnings)


def test_a_copy_of_a_withheld_file_is_named_as_its_cost(tmp_path, part):
    tree = disks.plant(tmp_path / "tree", {"a": LETTER, "b": LETTER, "c": FILES["large.bin"]})
    disk = Case(disks.ext(tmp_path / "made.img", tree=tree), tmp_path)
    told = disclose(disk, part, Choice(["/b", "/c"], withheld_paths=["/a"])).consequences
    assert paths(told.costs) == {"0/b": "a sector of it has the same content as a withheld one"}
    assert LETTER[:32] not in part.read_bytes()


def test_a_file_that_no_folder_lists_reaches_the_recipient(tmp_path, part):
    disclose(ext2(tmp_path, "unlink docs/deep"), part, Choice(["/$OrphanFiles"]))
    is_whole, rows = extracted(tmp_path / "got", part)
    assert is_whole
    assert [row["status"] for path, row in rows.items() if "secret.bin" in path] == ["proven"]


def test_a_file_whose_pointer_has_gone_astray_is_left_out(tmp_path, part):
    told = disclose(ext2(tmp_path, "sif docs/letter.txt block[0] 9000"), part, Choice(["/docs"]))
    assert [each.path for each in told.consequences.damaged] == ["0/docs/letter.txt"]
    assert extracted(tmp_path / "got", part)[1]["0/docs/letter.txt"]["status"] == "withheld"


def test_a_chosen_file_in_quarantine_is_named(case, part):
    disk = case("fat12")
    damage(disk.image, [disk.sector_of(FILES["docs/deep/down/secret.bin"][:64])])
    told = disclose(disk, part, Choice(["/docs"]))
    assert told.written.lost.total == 1
    assert paths(told.consequences.damaged).keys() == {"0/docs/deep/down/secret.bin"}
    assert not told.consequences.costs


def test_damage_to_a_disclosure_leaves_the_withheld_files_withheld(case, part, tmp_path):
    disclose(case("ntfs"), part, Choice(["/docs"]))
    flip(part, part.read_bytes().index("letter.txt".encode("utf-16-le")), 8)
    is_whole, rows = extracted(tmp_path / "got", part)
    assert not is_whole
    assert rows["0/large.bin"]["status"] == rows["0/tiny.txt"]["status"] == "withheld"


def test_a_pending_journal_must_be_replayed_and_its_copies_are_withheld(tmp_path, part):
    made = disks.ext(tmp_path / "made.img", "ext4", "-O", "^metadata_csum")
    block = int(tool("debugfs", "-R", "bmap docs/letter.txt 0", made).stdout)
    versions = [disks.filling(f"version {number}", 1024) for number in range(2)]
    for number, data in enumerate(versions):
        (path := tmp_path / f"block{number}").write_bytes(data)
        tool("debugfs", "-w", "-f", "-", made, input=f"jo\njw -b {block} {path}\njc\n".encode())
    disk, choice = Case(made, tmp_path), Choice(is_all=True, withheld_paths=["/docs/letter.txt"])
    with pytest.raises(gffs.InputError, match="use --replay-journal"):
        disclose(disk, part, choice)
    assert not disclose(disk, part, choice, replay_journal=True).consequences.costs
    assert all(data[:32] in made.read_bytes() for data in (LETTER, *versions))
    assert not [data for data in (LETTER, *versions) if data[:32] in part.read_bytes()]
    assert extracted(tmp_path / "got", part, replay_journal=True)[0]


def test_an_encrypted_volume_is_disclosed_whole_or_not_at_all(image, tmp_path, part):
    volumes = luks(image("fat12"), tmp_path / "luks.dd"), image("ext4")
    disk = Case(disks.partitioned(tmp_path / "made.img", "gpt", volumes), tmp_path)
    keys = {"keyring": Keyring([PASSPHRASE])}
    for choice, options in (Choice(["/post"]), {}), (Choice(["/post"]), keys):
        with pytest.raises(gffs.InputError, match=r"need its key.* with --volume 4 and"):
            disclose(disk, part, choice, **options)
    told = disclose(disk, part, Choice(volumes=["4", "6"], withheld_paths=["/link.txt"]))
    assert any("volume 4" in each and "to be withheld" in each for each in told.warnings)
    rows = extracted(tmp_path / "got", part, **keys)[1]
    assert [row["status"] for path, row in rows.items() if path.endswith("/post")] == ["proven"]


def test_the_same_file_in_a_shadow_copy_is_named_and_can_be_chosen(tmp_path, part):
    ntfs_with_copies(made := tmp_path / "made.img")
    disk = Case(made, tmp_path)
    told = disclose(disk, part, Choice(is_all=True, withheld_paths=["0/kept"]))
    assert paths(told.consequences.withheld).keys() == {"0/kept", "0-shadow2/kept"}
    assert any("0-shadow1/kept may be another version" in each for each in told.warnings)
    told = disclose(disk, part, Choice(is_all=True, withheld_paths=["/kept"]), shadow_copies=True)
    assert "0-shadow1/kept" in paths(told.consequences.withheld)
    disclose(disk, part, Choice(["0-shadow1/kept"]), shadow_copies=True)
    is_whole, rows = extracted(tmp_path / "got", part, shadow_copies=True)
    assert (is_whole, rows["0-shadow1/kept"]["status"]) == (True, "proven")
