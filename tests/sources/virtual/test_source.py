"""The disk inside a virtual disk, in every variant that qemu-img writes."""

import hashlib
import os
import random
import shutil

import pytest

import gffs
from tests.heal.clinic import protected, put
from tests.lab import MIB, corpus, mounted, refusal, result, run, sectors_of, tool

VARIANTS = [
    "qcow2",
    "qcow2 -c",
    "qcow2 -c -o compression_type=zstd",
    "qcow2 -o compat=0.10,cluster_size=512",
    "qcow2 -o extended_l2=on",
    "qcow2 -o preallocation=metadata",
    "qcow2 -o data_file=disk.data",
    *(
        f"vmdk -o subformat={kind}"
        for kind in ("monolithicSparse", "monolithicFlat", "streamOptimized")
    ),
    *(f"vmdk -o subformat=twoGbMaxExtent{kind}" for kind in ("Sparse", "Flat")),
    "vmdk -o zeroed_grain=on",
    *(f"vpc -o subformat={kind},force_size=on" for kind in ("dynamic", "fixed")),
    *(f"vhdx -o subformat={kind},block_size=1M" for kind in ("dynamic", "fixed")),
    *(f"vdi -o static={state}" for state in ("off", "on")),
]


@pytest.fixture(scope="module")
def raw(tmp_path_factory):
    generator, image = random.Random(1), tmp_path_factory.mktemp("raw") / "raw.dd"
    words = b"".join(b"%d " % generator.randrange(99) for _ in range(MIB))[:MIB]
    image.write_bytes(
        generator.randbytes(2 * MIB) + bytes(4 * MIB) + words + generator.randbytes(MIB)
    )
    seal = gffs.seal(image).seal
    return image, seal, protected(image, image.with_name("raw.dd.gffs"), 20)


def converted(raw, folder, variant):
    """The file to name, and the one that holds the data."""
    tool("qemu-img", "convert", "-f", "raw", "-O", *variant.split(), raw[0], "disk.vd", cwd=folder)
    return folder / "disk.vd", max(folder.glob("disk*"), key=os.path.getsize)


@pytest.mark.parametrize("variant", VARIANTS)
def test_each_variant_has_the_seal_of_its_disk_and_is_mounted_damaged_and_repaired(
    raw, tmp_path, variant
):
    disk, data = converted(raw, tmp_path, variant)
    original, matrix = raw[0].read_bytes(), tmp_path / "matrix"
    assert gffs.seal(disk, matrix, inside=True).seal == raw[1]
    content = data.read_bytes()
    put(data, content.index(original[70_000:70_032]), b"not what was sealed")
    with mounted(disk, matrix, tmp_path / "mnt", "--zero-fill") as served:
        lost = sectors_of(result("audit", tmp_path / "mnt", code=1)["quarantined"])
        assert 70_000 // 512 in lost and lost <= set(range(128, 256))
        assert served.read_bytes()[131_072:] == original[131_072:]
    run("repair", disk, matrix, "--parity", raw[2], "-o", tmp_path / "new")
    assert (tmp_path / "new").read_bytes() == original


@pytest.mark.parametrize(
    "variant", [each for each in VARIANTS if "vpc -o subformat=fixed" not in each]
)
def test_a_cut_container_is_not_sealed_and_only_its_lost_part_is_missing(raw, tmp_path, variant):
    disk, data = converted(raw, tmp_path, variant)
    os.truncate(data, data.read_bytes().index(raw[0].read_bytes()[-300_000:][:32]))
    with pytest.raises(gffs.InputError, match="cut short"):
        gffs.seal(disk, inside=True)
    report = gffs.verify(disk, f"{raw[0]}.gffs")
    assert 580 <= report.quarantined.by_reason()["missing"] <= report.quarantined.sectors < 1100
    assert "corrupt" not in report.quarantined.by_reason() and report.container_damage


def test_without_the_flag_the_file_is_sealed_and_stays_what_is_verified(raw, tmp_path):
    disk, _ = converted(raw, tmp_path, "qcow2")
    assert "--inside" in run("seal", disk).stderr
    assert gffs.verify(disk).size == disk.stat().st_size
    os.truncate(disk, MIB)
    assert gffs.verify(disk).source == "file"
    assert "--inside" in refusal("seal", raw[0], tmp_path / "m", "--inside")


@pytest.mark.parametrize("kind", ["qcow2", "vmdk"])
def test_a_backing_chain_is_followed_and_its_files_are_inputs(raw, tmp_path, kind):
    (tmp_path / "base").mkdir()
    base, _ = converted(raw, tmp_path / "base", kind)
    tool("qemu-img", "create", "-f", kind, "-b", "base/disk.vd", "-F", kind, "top", cwd=tmp_path)
    tool("qemu-io", "-c", "write -P 7 64k 64k", "-c", "write -z 1M 64k", tmp_path / "top")
    tool("qemu-img", "convert", tmp_path / "top", tmp_path / "flat.dd")
    assert gffs.seal(tmp_path / "top", inside=True).seal == gffs.seal(tmp_path / "flat.dd").seal
    assert "input" in refusal("verify", tmp_path / "top", "-o", base, "--force")
    base.unlink()
    assert "missing" in refusal("seal", tmp_path / "top", "--inside", "--force")


@pytest.mark.parametrize("name", ["../outside.dd", "link", "nbd+unix:///?socket=none", "pipe"])
@pytest.mark.parametrize("role", ["backing", "extent"])
def test_a_file_outside_the_folder_or_of_another_kind_is_refused_by_name(raw, tmp_path, name, role):
    (folder := tmp_path / "case").mkdir()
    (folder / "link").symlink_to(shutil.copyfile(raw[0], tmp_path / "outside.dd"))
    os.mkfifo(folder / "pipe")
    if role == "backing":
        tool(
            "qemu-img", "create", "-u", "-f", "qcow2", "-b", name, "-F", "raw", folder / "top", "8M"
        )
    else:
        lines = "# Disk DescriptorFile", 'createType="monolithicFlat"', f'RW 16384 FLAT "{name}" 0'
        (folder / "top").write_text("\n".join(lines))
    for command in (
        ["seal", folder / "top", "--inside"],
        ["verify", folder / "top", f"{raw[0]}.gffs"],
    ):
        line = refusal(*command)
        assert name in line and "refused" in line


def test_without_qemu_the_remedy_is_named(raw, tmp_path):
    disk, _ = converted(raw, tmp_path, "vdi")
    assert "qemu-utils" in refusal("verify", disk, f"{raw[0]}.gffs", env={"PATH": str(tmp_path)})


@pytest.mark.parametrize("name", ["ext2.qcow2", "ext2.vmdk", "ext2.vhd", "hfsplus_zlib.dmg"])
def test_the_disks_of_the_corpus_are_what_qemu_converts_them_to(tmp_path, name):
    format_ = {"vhd": "vpc"}.get(suffix := name.rpartition(".")[2], suffix)
    tool("qemu-img", "convert", "-f", format_, corpus(f"dfvfs/{name}"), tmp_path / "raw")
    sealed = gffs.seal(corpus(f"dfvfs/{name}"), tmp_path / "matrix", inside=True)
    assert sealed.digests["sha256"] == hashlib.sha256((tmp_path / "raw").read_bytes()).hexdigest()
