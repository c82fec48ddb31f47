/* A program that was written against the first header of `export_c`. */
#include <math.h>
#include <stddef.h>
#include <stdio.h>

#include "walk.h"

static walk_belief belief;

static void show(int32_t status) {
    printf("%d %.17g %.17g\n", (int)status, belief.mean[0], belief.covariance[0]);
}

int main(void) {
    const walk_input u = {{2}};
    const walk_measurement gps_only = {{5}, {NAN}}, both = {{INFINITY}, {0}};
    const walk_real radar = 0;

    if (offsetof(walk_belief, mean) != 0 || WALK_WORK_BYTES <= 0) return 1;
    walk_init(&belief);
    show(walk_step(&belief, &gps_only, &u));
    show(walk_predict(&belief, &u));
    show(walk_correct_radar(&belief, &radar, &u));
    belief.mean[0] = 3;
    belief.covariance[0] = 1;
    walk_restart(&belief);
    show(walk_correct(&belief, &gps_only, &u));
    printf("0 %.17g 0\n", belief.log_likelihood[0]);
    return walk_correct(&belief, &both, &u) == WALK_NON_FINITE ? 0 : 2;
}
