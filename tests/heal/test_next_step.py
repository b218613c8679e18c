"""A report of damage ends with a command, which must run as it is printed."""

import os
import shlex

import pytest

from tests.lab import Case, damage, flip, mounted, random_image, result, run


def next_words(*arguments, **options):
    last = run(*arguments, code=1, **options).stdout.splitlines()[-1]
    program, *words = shlex.split(last)
    assert program == "gffs"
    return words


@pytest.fixture
def case(tmp_path):
    (folder := tmp_path / "case 7").mkdir()
    return Case.sealed(folder, random_image(folder / "it's.dd", 5 << 20))


def test_an_intact_image_has_no_next_step(case):
    assert "next_command" not in result("verify", *case.paths)


def test_it_names_the_parity_of_this_seal_and_the_command_heals(case, tmp_path):
    other = Case.sealed(tmp_path, random_image(tmp_path / "other.dd", 5 << 20, seed=2))
    run("protect", *other.paths, case.image.with_name("a.par"))
    run("protect", *case.paths, parity := case.image.with_name("spare"))
    os.mkfifo(case.image.with_name("a pipe"))
    (tmp_path / "it's-healed.dd").write_text("taken")
    damage(case.image, range(100, 110))
    words = next_words("verify", *case.paths, "--expect-seal", case.seal, cwd=tmp_path)
    assert case.seal in words
    run(*words, cwd=tmp_path)
    assert (tmp_path / "it's-healed-2.dd").read_bytes() == case.original
    assert result("verify", *case.paths, code=1)["parity_found"] == str(parity)
    page = run("verify", *case.paths, "--format", "html", code=1).stdout
    assert "has not been checked" in page.partition('<section id="next">')[2]


def test_without_parity_it_says_so_and_promises_nothing(case):
    damage(case.image, [7])
    text = " ".join(run("verify", *case.paths, code=1).stdout.split())
    assert "No parity file for this seal was found" in text
    assert "only that shows how much can be healed" in text


def test_a_rotten_matrix_gets_the_command_that_writes_a_sound_one(case, tmp_path):
    flip(case.matrix, 5000)
    words = next_words("verify", *case.paths, cwd=tmp_path)
    assert "-o" not in words
    run(*words, cwd=tmp_path)
    run("verify", case.image, tmp_path / "it's-sound.gffs")


def test_the_matrix_of_another_image_is_not_sent_to_repair(case):
    random_image(case.image, 5 << 20, seed=3)
    assert next_words("verify", *case.paths) == ["info", str(case.matrix)]


def test_an_audit_names_files_that_are_found_from_any_folder(case, tmp_path):
    flip(case.image, 1000)
    names = case.image.name, case.matrix.name
    with mounted(*names, case.folder, cwd=case.image.parent):
        run(*next_words("audit", case.folder, cwd=tmp_path), cwd=tmp_path)
    assert (tmp_path / "it's-healed.dd").read_bytes() == case.original
