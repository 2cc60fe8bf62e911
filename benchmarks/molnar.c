/* Molnár steady states in plain C: the Numba peer's Dormand–Prince loop, a point to a lane.
   The compiler vectorises the loop over lanes. It guards against nothing. Compile with -DLANES=n. */

#include <math.h>
#include <stdint.h>
#include <string.h>

#define EACH(i, n) _Pragma("GCC unroll 8") for (int i = 0; i < (n); i++)

static const double A[6][6] = {
    {1. / 5},
    {3. / 40, 9. / 40},
    {44. / 45, -56. / 15, 32. / 9},
    {19372. / 6561, -25360. / 2187, 64448. / 6561, -212. / 729},
    {9017. / 3168, -355. / 33, 46732. / 5247, 49. / 176, -5103. / 18656},
    {35. / 384, 0, 500. / 1113, 125. / 192, -2187. / 6784, 11. / 84},
};
static const double E[7] = {
    71. / 57600, 0, -71. / 16695, 71. / 1920, -17253. / 339200, 22. / 525, -1. / 40,
};

typedef struct {
    double p[5][LANES], y[4][LANES], k[4][LANES], h[LANES], speed[LANES];
    int64_t point[LANES];
} Lanes;

static inline void slope(const double *y, const double *p, double *k) {
    double room = 1 - (y[0] + y[1] + y[2] + y[3]);
    double sons1 = (1 - p[0]) * y[0], sons2 = (1 - p[1]) * y[2];
    k[0] = room * (p[0] * y[0] * (y[1] + y[3])) - p[4] * y[0];
    k[1] = room * (sons1 * (y[1] + y[3] / 2) + sons2 * y[1] / 2) - p[2] * y[1];
    k[2] = room * (p[1] * y[2] * (y[1] + y[3])) - p[4] * y[2];
    k[3] = room * (sons2 * (y[1] / 2 + y[3]) + sons1 * y[3] / 2) - p[3] * y[3];
}

/* About 0.9 x^-0.1, from the bits of the float. */
static inline double step_factor(double x) {
    const uint64_t one = 0x3ff0000000000000;
    uint64_t bits;
    memcpy(&bits, &x, 8);
    bits = one + (one >> 36) * 6871947674 - (bits >> 36) * 6871947674;
    memcpy(&x, &bits, 8);
    return fmin(10, fmax(0.2, 0.9 * x));
}

static inline void step(Lanes *restrict s, double rtol, double atol) {
    for (int l = 0; l < LANES; l++) {
        double p[5], z[4], k[7][4], h = s->h[l], error = 0, speed = 0;
        EACH(i, 5) p[i] = s->p[i][l];
        EACH(i, 4) k[0][i] = s->k[i][l];
        EACH(stage, 6) {
            EACH(i, 4) {
                z[i] = s->y[i][l];
                EACH(j, stage + 1) z[i] += h * A[stage][j] * k[j][i];
            }
            slope(z, p, k[stage + 1]);
        }
        EACH(i, 4) {
            double e = 0;
            EACH(j, 7) e += E[j] * k[j][i];
            e /= atol + rtol * fmax(fabs(s->y[i][l]), fabs(z[i]));
            error += e * e;
        }
        error *= h * h / 4;
        EACH(i, 4) {
            s->y[i][l] = error <= 1 ? z[i] : s->y[i][l];
            s->k[i][l] = error <= 1 ? k[6][i] : k[0][i];
            speed = fmax(speed, fabs(s->k[i][l]));
        }
        s->h[l] = h * step_factor(error);
        s->speed[l] = speed;
    }
}

static void start(Lanes *s, int l, const double *p, int64_t point) {
    double discriminant = 1 - 4 * (p[4] / p[0] + p[2] / (1 - p[0]));
    double crowding = discriminant >= 0 ? 2 / (1 - sqrt(discriminant)) : 0;
    double y[4] = {p[2] / (1 - p[0]) * crowding, p[4] / p[0] * crowding, p[5], p[5]}, k[4];
    slope(y, p, k);
    EACH(i, 5) s->p[i][l] = p[i];
    EACH(i, 4) s->y[i][l] = y[i], s->k[i][l] = k[i];
    s->h[l] = 0.1;
    s->point[l] = point;
}

/* Each point has six numbers. */
void steady_states(
    int64_t count, const double *points, double *density, double rtol, double atol, double calm
) {
    Lanes s;
    int64_t next = 0, finished = 0;
    for (int l = 0; l < LANES; l++, next++) start(&s, l, points + 6 * (next % count), next);
    while (finished < count) {
        step(&s, rtol, atol);
        int any = 0;
        for (int l = 0; l < LANES; l++) any |= s.speed[l] < calm;
        for (int l = 0; any && l < LANES; l++) {
            if (s.speed[l] >= calm) continue;
            if (s.point[l] < count) {
                density[s.point[l]] = s.y[0][l] + s.y[1][l] + s.y[2][l] + s.y[3][l];
                finished++;
            }
            start(&s, l, points + 6 * (next % count), next);
            next++;
        }
    }
}
