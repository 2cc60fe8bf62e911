// The peers in CUDA C. A thread has one trajectory and idles once that is done, as in DiffEqGPU.jl
// and MPGOS. peers.py defines REAL, and Tsitouras' coefficients as TSIT5_A and TSIT5_E.
// A rehearsal compiles this for the CPU too, where Python plays each thread in turn.

#ifdef __CUDACC__
#define KERNEL extern "C" __global__ void
#define INLINE __device__ __forceinline__
#define THREAD (blockIdx.x * blockDim.x + threadIdx.x)
#define QUICK_POW __powf
#else
#include <math.h>
#define KERNEL extern "C" void
#define INLINE static inline
#define QUICK_POW powf
extern "C" { int THREAD; }
#endif

#define EACH(i, n) _Pragma("unroll") for (int i = 0; i < (n); i++)
typedef REAL real;

// Tsit5 under PI control, until t_end or until no state moves faster than `calm`.
template <int N, typename Slope>
INLINE void integrate(Slope slope, real *y, real h, real t_end, real rtol, real atol, real calm) {
    constexpr double A[6][6] = TSIT5_A, E[7] = TSIT5_E;
    real k[7][N], z[N], t = 0;
    float previous = 1e-8f;
    slope(y, k[0]);
    while (t < t_end) {
        bool last = h >= t_end - t;
        h = last ? t_end - t : h;
        EACH(stage, 6) {
            EACH(i, N) {
                real sum = real(A[stage][0]) * k[0][i];
                EACH(j, stage) sum += real(A[stage][j + 1]) * k[j + 1][i];
                z[i] = y[i] + h * sum;
            }
            slope(z, k[stage + 1]);
        }
        float error = 1e-20f;  // squared. Single precision is enough to choose a step
        EACH(i, N) {
            real sum = real(E[0]) * k[0][i];
            EACH(j, 6) sum += real(E[j + 1]) * k[j + 1][i];
            float share = float(h * sum) / float(atol + rtol * fmax(fabs(y[i]), fabs(z[i])));
            error += share * share / N;
        }
        float factor = 0.93f * QUICK_POW(error, -0.085f) * QUICK_POW(previous, 0.02f);
        if (error <= 1) {
            bool moving = false;
            EACH(i, N) {
                y[i] = z[i], k[0][i] = k[6][i];
                moving |= fabs(k[6][i]) >= calm;
            }
            if (last || !moving) return;
            t += h, previous = fmaxf(error, 1e-8f);
        }
        h *= fminf(10, fmaxf(0.2f, factor));
    }
}

KERNEL lorenz(int count, const real *__restrict__ rho, real *__restrict__ x, real tolerance) {
    int n = THREAD;
    if (n >= count) return;
    real r = rho[n], y[3] = {1, 0, 0};
    auto slope = [=](const real *s, real *k) {
        k[0] = 10 * (s[1] - s[0]);
        k[1] = s[0] * (r - s[2]) - s[1];
        k[2] = s[0] * s[1] - real(8.0 / 3) * s[2];
    };
    integrate<3>(slope, y, 0.01, 1, tolerance, tolerance, 0);
    x[n] = y[0];
}

// `points` has a row each for theta1, theta2, mu1, mu2, mu_f and the invader's density.
KERNEL molnar(
    int count, const real *__restrict__ points, real *__restrict__ density,
    real rtol, real atol, real calm
) {
    int n = THREAD;
    if (n >= count) return;
    real p[6], half = 0.5;
    EACH(i, 6) p[i] = points[i * count + n];
    real discriminant = 1 - 4 * (p[4] / p[0] + p[2] / (1 - p[0]));
    real crowding = discriminant >= 0 ? 2 / (1 - sqrt(discriminant)) : 0;
    real y[4] = {p[2] / (1 - p[0]) * crowding, p[4] / p[0] * crowding, p[5], p[5]};
    auto slope = [=](const real *s, real *k) {
        real room = 1 - (s[0] + s[1] + s[2] + s[3]);
        real sons1 = (1 - p[0]) * s[0], sons2 = (1 - p[1]) * s[2];
        k[0] = room * (p[0] * s[0] * (s[1] + s[3])) - p[4] * s[0];
        k[1] = room * (sons1 * (s[1] + half * s[3]) + half * sons2 * s[1]) - p[2] * s[1];
        k[2] = room * (p[1] * s[2] * (s[1] + s[3])) - p[4] * s[2];
        k[3] = room * (sons2 * (half * s[1] + s[3]) + half * sons1 * s[3]) - p[3] * s[3];
    };
    integrate<4>(slope, y, 0.1, 1e9, rtol, atol, calm);
    density[n] = y[0] + y[1] + y[2] + y[3];
}

// One Euler step of molnar_field at its defaults, with a thread to a cell. `u` has the females of
// every grid, and then the males. `spread` is D over the square of a cell's width.
KERNEL euler_step(
    int count, const real *__restrict__ u, real *__restrict__ next, int side, real dt, real spread
) {
    int n = THREAD;
    if (n >= count) return;
    int column = n % side, row = n / side % side;
    int west = column > 0, east = column < side - 1;  // an edge's cell is its own neighbour
    int north = row > 0 ? side : 0, south = row < side - 1 ? side : 0;
    real f = u[n], m = u[count + n], births = real(0.5) * (1 - f - m) * f * m;
    EACH(sex, 2) {
        const real *c = u + sex * count + n;
        real bend = c[-west] + c[east] + c[-north] + c[south] - 4 * *c;
        next[sex * count + n] = *c + dt * (spread * bend + births - real(sex ? 0.03 : 0.02) * *c);
    }
}
