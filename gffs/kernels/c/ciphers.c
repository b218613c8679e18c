/* Words are little-endian. On another machine the self-test fails, and the twins serve. */
#include "ciphers.h"

#include <string.h>

void xor_tweaks(uint8_t *data, size_t count, size_t sector, const uint8_t *tweaks)
{
    for (; count--; tweaks += 16) {
        uint64_t low, high, block[2];
        memcpy(&low, tweaks, 8), memcpy(&high, tweaks + 8, 8);
        for (const uint8_t *end = data + sector; data < end; data += 16) {
            memcpy(block, data, 16);
            block[0] ^= low, block[1] ^= high;
            memcpy(data, block, 16);
            uint64_t reduction = (0 - (high >> 63)) & 0x87;
            high = high << 1 | low >> 63;
            low = low << 1 ^ reduction;
        }
    }
}

static inline uint32_t rotate(uint32_t word, unsigned bits)
{
    return word << bits | word >> (-bits & 31);
}

void undiffuse(uint8_t *data, size_t count, size_t sector)
{
    static const unsigned turns_a[4] = {9, 0, 13, 0}, turns_b[4] = {0, 10, 0, 25};
    uint32_t d[LARGEST_CIPHER_SECTOR / 4];
    size_t n = sector / 4, last = n - 1;
    for (; count--; data += sector) {
        memcpy(d, data, sector);
        for (size_t i = 0; i < 3 * n; i++)
            d[i & last] += d[(i + 2) & last] ^ rotate(d[(i + 5) & last], turns_b[i % 4]);
        for (size_t i = 0; i < 5 * n; i++)
            d[i & last] += d[(i - 2) & last] ^ rotate(d[(i - 5) & last], turns_a[i % 4]);
        memcpy(data, d, sector);
    }
}
