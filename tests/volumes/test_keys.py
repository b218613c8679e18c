import unicodedata

import pytest

from gffs.volumes.keys import Keyring

PASSWORD = "Grüße €5 an Zoë"
DIGITS = "235818-357951-253979-013365-241120-245575-342914-591910"
SAVED_BY_WINDOWS = (
    "BitLocker Drive Encryption recovery key\r\n\r\nIdentifier:\r\n\r\n"
    f"\t64311DEA-4587-4029-924A-BA299647998E\r\n\r\nRecovery Key:\r\n\r\n\t{DIGITS}\r\n\r\n"
)


@pytest.mark.parametrize("end", ["", "\n", "\r\n", " \r\n", "\r\n\r\n"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_a_password_is_found_however_it_was_saved(encoding, end):
    assert PASSWORD in Keyring([(PASSWORD + end).encode(encoding)]).passwords


def test_a_password_that_a_mac_has_decomposed_is_composed_again():
    assert PASSWORD in Keyring([unicodedata.normalize("NFD", PASSWORD).encode()]).passwords


def test_an_ordinary_password_costs_one_derivation_and_the_whole_file_comes_next():
    assert Keyring([b"hunter2\n"]).passphrases == [b"hunter2", b"hunter2\n"]
    assert Keyring([b" two words \n"]).passphrases[0] == b" two words "


def test_a_binary_key_file_is_tried_as_it_is_and_in_no_other_form():
    key = bytes(range(256))
    assert Keyring([key]).passphrases == [key]


@pytest.mark.parametrize(
    "text", [SAVED_BY_WINDOWS, DIGITS, DIGITS.replace("-", " "), DIGITS.replace("-", "") + "\n"]
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_recovery_password_is_found_in_any_text(text, encoding):
    assert Keyring([text.encode(encoding)]).recovery_passwords == [DIGITS.replace("-", "")]


def test_a_key_is_derived_once_for_the_same_inputs():
    keyring, results = Keyring(), iter([b"first", b"second"])
    found = [keyring.derived([salt], lambda: next(results)) for salt in (b"a", b"b", b"a")]
    assert found == [b"first", b"second", b"first"]


@pytest.mark.parametrize(
    ("files", "start"),
    [
        ([], "it is locked; give --unlock FILE with"),
        ([b"a"], "the key that was given does not unlock it; it takes"),
        ([b"a", b"b"], "none of the 2 keys unlocks it; it takes"),
    ],
)
def test_a_refusal_names_the_kinds_of_key(files, start):
    refusal = Keyring(files).refusal(["a password", "a password", "a key file"])
    assert str(refusal) == f"{start} a password or a key file"
