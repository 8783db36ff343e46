/* Noisy pairs of the paper's engine: classical Runge-Kutta steps between half kicks.
 *
 * Everything is written so that the compiler vectorises over the lanes: the sine is a polynomial,
 * each lane has an xorshift generator, and its normal numbers are in single precision. */

#include <math.h>
#include <stdint.h>

#define LANES 32
#define EACH_LANE _Pragma("omp simd") for (int l = 0; l < LANES; l++)
#define INLINE static inline __attribute__((always_inline))

static const double SIGMA = 0.02, CONDUCTANCE = 1.5, FRICTION = 1e-3, DELTA_T = 1 / 29.3;

typedef struct { double sin, cos; } Angle;
typedef struct { double first, second, heat; } Rates;

/* Taylor series of half the angle, good to 1e-9. */
INLINE Angle angle(double theta) {
    double x = (theta - 2 * M_PI * rint(theta / (2 * M_PI))) / 2, q = x * x;
    double s = x * (1 + q * (-1. / 6 + q * (1. / 120 + q * (-1. / 5040 + q * (1. / 362880
        + q * (-1. / 39916800 + q / 6227020800.))))));
    double c = 1 + q * (-1. / 2 + q * (1. / 24 + q * (-1. / 720 + q * (1. / 40320
        + q * (-1. / 3628800 + q * (1. / 479001600 - q / 87178291200.))))));
    return (Angle){2 * s * c, 1 - 2 * s * s};
}

INLINE double torque(Angle a, double omega, double *heat) {
    double air = 1 / (2 + SIGMA * (1 - M_SQRT1_2)), volume = 2 + SIGMA * (1 - a.cos);
    double pressure = (1 + DELTA_T / 2 * a.sin) / (volume + SIGMA / CONDUCTANCE * omega * a.sin);
    *heat += CONDUCTANCE / 2 * (1 + a.sin) * (1 + DELTA_T / 2 - pressure * volume);
    return SIGMA * (pressure - air) * a.sin - FRICTION * omega;
}

INLINE Rates rates(const double *p, double x, double y, double u, double v) {
    Angle a = angle(x), b = angle(y);
    double pull = p[0] * (a.sin * b.cos - a.cos * b.sin), heat = 0;
    double first = torque(a, u, &heat) - p[1] - pull, second = torque(b, v, &heat) - p[2] + pull;
    return (Rates){first, second, heat};
}

/* `given` holds K, both loads, D and the step. `found` gets the power, the heat and the locking. */
void run(const double *given, const double *start, long first, long transient, long duration,
         double found[3][LANES]) {
    const double p[3] = {given[0], given[1], given[2]}, h = given[4];
    const double half_kick = sqrt(2 * given[3] * h) / 2, lead = start[0] - start[1];
    double X[LANES], Y[LANES], U[LANES], V[LANES], kick[2][LANES];
    double work[LANES] = {0}, heat[LANES] = {0}, slip[LANES] = {0};
    uint64_t state[LANES];
    for (int l = 0; l < LANES; l++) {
        X[l] = start[0], Y[l] = start[1], U[l] = start[2], V[l] = start[3];
        uint64_t z = (first + l + 1) * 0x9E3779B97F4A7C15u;
        state[l] = (z ^ z >> 30) * 0xBF58476D1CE4E5B9u;
    }
    for (long step = 0; step < transient + duration; step++) {
        const double weight = step < transient ? 0 : 1. / duration;
        EACH_LANE {
            uint64_t s = state[l];
            s ^= s << 13, s ^= s >> 7, s ^= s << 17;
            state[l] = s;
            float uniform = ((int32_t)(s >> 41) + 0.5f) * 0x1p-23f;
            double radius = half_kick * sqrtf(-2 * logf(uniform));
            Angle a = angle((int32_t)s * (M_PI * 0x1p-31));
            kick[0][l] = radius * a.sin, kick[1][l] = radius * a.cos;
        }
        EACH_LANE {
            double x = X[l], y = Y[l], u = U[l] + kick[0][l], v = V[l] + kick[1][l];
            Rates a = rates(p, x, y, u, v);
            double u2 = u + h / 2 * a.first, v2 = v + h / 2 * a.second;
            Rates b = rates(p, x + h / 2 * u, y + h / 2 * v, u2, v2);
            double u3 = u + h / 2 * b.first, v3 = v + h / 2 * b.second;
            Rates c = rates(p, x + h / 2 * u2, y + h / 2 * v2, u3, v3);
            double u4 = u + h * c.first, v4 = v + h * c.second;
            Rates d = rates(p, x + h * u3, y + h * v3, u4, v4);
            double mean_u = (u + 2 * u2 + 2 * u3 + u4) / 6, mean_v = (v + 2 * v2 + 2 * v3 + v4) / 6;
            X[l] = x + h * mean_u, Y[l] = y + h * mean_v;
            U[l] = u + h / 6 * (a.first + 2 * b.first + 2 * c.first + d.first) + kick[0][l];
            V[l] = v + h / 6 * (a.second + 2 * b.second + 2 * c.second + d.second) + kick[1][l];
            work[l] += weight * (p[1] * mean_u + p[2] * mean_v);
            heat[l] += weight * (a.heat + 2 * b.heat + 2 * c.heat + d.heat) / 6;
            slip[l] = fmax(slip[l], fabs(X[l] - Y[l] - lead));
        }
    }
    for (int l = 0; l < LANES; l++)
        found[0][l] = work[l], found[1][l] = heat[l], found[2][l] = slip[l] < 2 * M_PI;
}
