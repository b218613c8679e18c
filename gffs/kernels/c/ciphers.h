/* What disk encryption adds to AES, which itself comes from a library. */
#ifndef GFFS_CIPHERS_H
#define GFFS_CIPHERS_H

#include <stddef.h>
#include <stdint.h>

#define LARGEST_CIPHER_SECTOR 4096

/* XTS (IEEE 1619): XORs block j of each sector with that sector's tweak times x^j in GF(2^128).
 * `sector` is a multiple of 16, and `tweaks` has 16 bytes for each of the `count` sectors. */
void xor_tweaks(uint8_t *data, size_t count, size_t sector, const uint8_t *tweaks);

/* BitLocker's Elephant: undoes diffuser B and then diffuser A in each of the `count` sectors.
 * `sector` is a power of two from 32 to LARGEST_CIPHER_SECTOR. */
void undiffuse(uint8_t *data, size_t count, size_t sector);

#endif
