/* The machine's limit for a finite chain: alias tables, and Threefry-2x32-20 in vector registers.
   Build with -O3 -march=native. Each call steps one tile, and the caller supplies the threads. */
#include <stdint.h>

#define TILE 256
#define ROUND(turn) a += b; b = (b << turn | b >> (32 - turn)) ^ a;
#define FIRST ROUND(13) ROUND(15) ROUND(26) ROUND(6)
#define SECOND ROUND(17) ROUND(29) ROUND(16) ROUND(24)

/* A slot holds a 30-bit threshold, then the alias and the slot's own target in 17 bits each. */
double run_tile(const uint64_t *restrict slots, const double *restrict reward, int32_t width,
                uint32_t first_lane, uint32_t steps) {
    const uint32_t k0 = 0x243F6A88, k1 = 0x85A308D3, k2 = k0 ^ k1 ^ 0x1BD11BDA;
    int32_t state[TILE] = {0};
    uint32_t pick[TILE], level[TILE];
    double sum[TILE] = {0}, total = 0;
    for (uint32_t step = 0; step < steps; step++) {
        for (int i = 0; i < TILE; i++) {
            uint32_t a = first_lane + i + k0, b = step + k1;
            FIRST a += k1; b += k2 + 1;
            SECOND a += k2; b += k0 + 2;
            FIRST a += k0; b += k1 + 3;
            SECOND a += k1; b += k2 + 4;
            FIRST a += k2; b += k0 + 5;
            pick[i] = a & (width - 1);
            level[i] = b >> 2;
        }
        for (int i = 0; i < TILE; i++) {
            uint64_t slot = slots[state[i] * width + (int32_t)pick[i]];
            sum[i] += reward[state[i]];
            state[i] = (level[i] >= (uint32_t)(slot >> 34) ? slot >> 17 : slot) & 0x1FFFF;
        }
    }
    for (int i = 0; i < TILE; i++) total += sum[i];
    return total;
}
