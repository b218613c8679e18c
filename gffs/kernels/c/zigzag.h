/* The in-place zigzag decoder of the shift-XOR code.
 *
 * Contract: `shards` holds k rows of `length` symbols of `width` bytes. Row u came from the
 * packet that shifts shard j by shifts[u] * j symbols, and shifts strictly falls. On return row u
 * is shard u. Any shifts are memory-safe. No state, no allocation. */
#ifndef GFFS_ZIGZAG_H
#define GFFS_ZIGZAG_H

#include <stddef.h>
#include <stdint.h>

void zigzag(uint8_t *shards, size_t k, size_t length, size_t width, const uint8_t *shifts);

#endif
