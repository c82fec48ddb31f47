/* Runs an exported filter on the samples in the file "samples", and writes the file "beliefs".
 * STEP may name other calls to make for each sample. */
#include <stdio.h>
#include <time.h>

#include "filter.h"

#ifndef STEP
#define STEP filter_step(&belief, &y, &u)
#endif

#define STACK_WORDS 16384
#define PAINT 0xC0FFEE11u

static filter_belief belief;
static filter_measurement y;
static filter_input u;

#if defined(__arm__) && !defined(NO_PAINT)
/* Paints the stack below it before a step, and finds afterwards how deep the step went. */
static long stack_bytes;
static int32_t step(void) {
    volatile uint32_t *top, *word;
    __asm__ volatile("mov %0, sp" : "=r"(top));
    for (word = top - STACK_WORDS; word < top; ++word) *word = PAINT;
    __asm__ volatile("" ::: "memory");
    const int32_t status = STEP;
    for (word = top - STACK_WORDS; *word == PAINT;) ++word;
    if (4 * (top - word) > stack_bytes) stack_bytes = 4 * (top - word);
    return status;
}
#else
static const long stack_bytes = 0;
static int32_t step(void) { return STEP; }
#endif

int main(void) {
    FILE *samples = fopen("samples", "rb"), *beliefs = fopen("beliefs", "wb");
    const clock_t began = clock();
    filter_init(&belief);
    while (fread(&y, sizeof y, 1, samples) && fread(&u, sizeof u, 1, samples)) {
        const int32_t status = step();
        fwrite(&belief, sizeof belief, 1, beliefs);
        fwrite(&status, sizeof status, 1, beliefs);
    }
    printf("%f %ld\n", (double)(clock() - began) / CLOCKS_PER_SEC, stack_bytes);
    return fclose(samples) || fclose(beliefs);
}
