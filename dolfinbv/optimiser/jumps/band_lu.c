/* Gaussian elimination with partial pivoting on a narrow band, in the storage of LAPACK's dgbtrf.
   LAPACK calls BLAS four times for each column, which on a band of ten costs more than the sums. */

#include <math.h>

#define AT(i, j) band[(j) * (2 * lower + upper + 1) + lower + upper + (i) - (j)]
#define KERNEL static inline __attribute__((always_inline))

/* The band is followed by lower + upper columns of zeros, so that no loop needs to know the end. */
KERNEL long eliminate(long n, long lower, long upper, double *restrict band, int *restrict pivots) {
    long reach = 0; /* The last column that the pivot rows so far extend to. */
    for (long j = 0; j < n; j++) {
        double *column = &AT(j, j), multipliers[lower + 1], largest = fabs(column[0]);
        long p = 0;
        for (long k = 1; k <= lower; k++)
            if (fabs(column[k]) > largest) largest = fabs(column[p = k]);
        if (largest == 0) return j + 1;
        pivots[j] = (int)(j + p);
        if (j + p + upper > reach) reach = j + p + upper;

        const double inverse = 1 / column[p];
        column[p] = column[0];
        column[0] = inverse;
        for (long k = 1; k <= lower; k++) multipliers[k] = column[k] *= inverse;
        for (long c = j + 1; c <= reach; c++) {
            double *other = &AT(j, c);
            const double top = other[p];
            other[p] = other[0];
            other[0] = top;
            if (top != 0)
                for (long k = 1; k <= lower; k++) other[k] -= top * multipliers[k];
        }
    }
    return 0;
}

/* So is x, the right-hand side, which becomes the solution. */
KERNEL void substitute(long n, long lower, long upper, const double *restrict band,
                       const int *restrict pivots, double *restrict x) {
    for (long j = 0; j < n; j++) {
        const double top = x[pivots[j]];
        x[pivots[j]] = x[j];
        x[j] = top;
        for (long k = 1; k <= lower; k++) x[j + k] -= top * AT(j + k, j);
    }
    for (long i = n - 1; i >= 0; i--) {
        double sum = x[i];
        for (long k = lower + upper; k > 0; k--) sum -= AT(i, i + k) * x[i + k];
        x[i] = sum * AT(i, i);
    }
}

/* Linear elements with jumps on the nodes have the band (4, 6), whose loops are worth unrolling. */

long factor(long n, long lower, long upper, double *band, int *pivots) {
    if (lower == 4 && upper == 6) return eliminate(n, 4, 6, band, pivots);
    return eliminate(n, lower, upper, band, pivots);
}

void solve(long n, long lower, long upper, const double *band, const int *pivots, double *x) {
    if (lower == 4 && upper == 6) substitute(n, 4, 6, band, pivots, x);
    else substitute(n, lower, upper, band, pivots, x);
}
