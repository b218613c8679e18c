"""Builds the virtual disks that qemu-img cannot write, and reads one as gffs does."""

import random
import struct

import pytest

import gffs
from gffs.sources.containers import virtual_format
from gffs.sources.virtual.source import VirtualDisk
from tests.lab import MIB, SECTOR, tool

DATA = random.Random(5).randbytes(2 * MIB)


def open_disk(path):
    content = path.read_bytes()
    return VirtualDisk(str(path), virtual_format(content[:SECTOR], content[-SECTOR:]))


def whole_disk(path):
    """The bytes that would be sealed."""
    with open_disk(path) as disk:
        disk.require_whole()
        return disk.read(0, disk.size)


def missing_bytes(path):
    with open_disk(path) as disk:
        return disk.gaps(disk.size)


def sealing_error(path):
    with pytest.raises(gffs.InputError) as error:
        whole_disk(path)
    return str(error.value)


def convert(path, format_, *options, data=DATA):
    (raw := path.with_name("source.raw")).write_bytes(data)
    tool("qemu-img", "convert", "-f", "raw", "-O", format_, *options, raw, path)
    return path


def overlay(path, format_, parent, *options, size=2 * MIB):
    """The parent need not exist, unless it is a VMDK."""
    unchecked = [] if format_ == "vmdk" else ["-u"]
    arguments = "-f", format_, "-b", parent, "-F", format_, *unchecked, *options
    tool("qemu-img", "create", *arguments, path, size)
    return path


def patch(path, offset, layout, *values):
    content = bytearray(path.read_bytes())
    struct.pack_into(layout, content, offset, *values)
    path.write_bytes(content)
    return path


def descriptor(path, *lines, encoding="utf-8"):
    head = "# Disk DescriptorFile", "version=1", "CID=12345678", 'createType="custom"'
    path.write_bytes("\n".join([*head, *lines, ""]).encode(encoding))
    return path


def vhd_footer(size, maker=b"vbox", disk_type=2, data_offset=2**64 - 1):
    """Its geometry is rounded down, as the specification has it."""
    footer = bytearray(SECTOR)
    struct.pack_into(">8sIIQ4x4s", footer, 0, b"conectix", 2, 1 << 16, data_offset, maker)
    struct.pack_into(">QQHBBI", footer, 40, size, size, size // SECTOR // 68, 4, 17, disk_type)
    struct.pack_into(">I", footer, 64, ~sum(footer) & 0xFFFFFFFF)
    return bytes(footer)


def dynamic_vhd(path, maker=b"vbox", disk_type=3):
    convert(path, "vpc", "-o", "force_size=on")
    footer = vhd_footer(len(DATA), maker, disk_type, data_offset=SECTOR)
    path.write_bytes(footer + path.read_bytes()[SECTOR:-SECTOR] + footer)
    return path
