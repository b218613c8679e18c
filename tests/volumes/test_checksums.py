from gffs.volumes.checksums import crc32c


def test_crc32c_is_the_inverse_of_the_check_values_in_rfc_3720():
    assert crc32c(bytes(32)) ^ 0xFFFFFFFF == 0x8A9136AA
    assert crc32c(bytes(range(32))) ^ 0xFFFFFFFF == 0x46DD794E


def test_the_crc32c_of_a_first_part_is_the_seed_for_the_rest():
    assert crc32c(b"56789", crc32c(b"1234")) == crc32c(b"123456789")
