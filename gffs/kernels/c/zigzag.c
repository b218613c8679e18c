#include "zigzag.h"

static inline __attribute__((always_inline)) void xor_symbol(uint8_t *restrict to,
                                                             const uint8_t *restrict from,
                                                             size_t width)
{
    for (size_t i = 0; i < width; i++)
        to[i] ^= from[i];
}

/* Row u runs shifts[1] + ... + shifts[u] steps behind row 0. By then every other shard has been
 * taken out of its next symbol, which is in turn taken out of the other rows. */
static inline __attribute__((always_inline)) void decode(uint8_t *shards, size_t k, size_t length,
                                                         size_t width, const uint8_t *shifts)
{
    size_t steps = length;
    for (size_t u = 1; u < k; u++)
        steps += shifts[u];
    for (size_t step = 0; step < steps; step++) {
        size_t symbol = step; /* unsigned: a position before the start wraps past `length` */
        for (size_t u = 0; u < k; u++) {
            symbol -= u ? shifts[u] : 0;
            if (symbol >= length)
                continue;
            for (size_t v = 0; v < k; v++) {
                size_t target = symbol + shifts[v] * (u - v);
                if (v != u && target < length)
                    xor_symbol(shards + (v * length + target) * width,
                               shards + (u * length + symbol) * width, width);
            }
        }
    }
}

void zigzag(uint8_t *shards, size_t k, size_t length, size_t width, const uint8_t *shifts)
{
    if (width == 32) /* the shares' symbol: a constant width compiles to vector instructions */
        decode(shards, k, length, 32, shifts);
    else
        decode(shards, k, length, width, shifts);
}
