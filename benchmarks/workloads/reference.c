/* The benchmark workloads, each written by hand for that one model: exact, one thread, no output.
   cc -O3 -march=native reference.c -lm -o reference
   ./reference cohort|renewal|cannibal|larvae|ponds|limit SIZE [SEED]
   "limit" is the least that an event can cost: one waiting time, one choice, one growth curve. */
#include <math.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

static uint64_t state;
static inline uint64_t next(void) {
    uint64_t z = (state += 0x9e3779b97f4a7c15ULL);
    z = (z ^ (z >> 30)) * 0xbf58476d1ce4e5b9ULL;
    z = (z ^ (z >> 27)) * 0x94d049bb133111ebULL;
    return z ^ (z >> 31);
}
static inline double uniform(void) { return ((next() >> 11) + 0.5) * 0x1p-53; }
static inline double expo(void) { return -log(uniform()); }
static inline double length(double age) { return 500 - 490 * exp(-0.3 * age); }
static inline double trawl(double l) { return 1 / (1 + exp(-(l - 300) / 20)); }

static long events, alive;

static void cohort(long n) {
    for (long i = 0; i < n; i++) {
        double q = 2 * -log(uniform() * uniform()) / 10, t = 0;
        for (;;) {
            t += expo() / (0.4 + q);
            if (t > 20) { alive++; break; }
            double u = uniform() * (0.4 + q) - 0.4;
            if (u < 0 || u < q * trawl(length(t))) { events++; break; }
        }
    }
}

/* Lives are independent, so each family tree is followed depth first. */
static void renewal(long n, double horizon) {
    static double born[1 << 16];
    double maturity = -log(250.0 / 490) / 0.3;
    for (long i = 0; i < n; i++) {
        int top = 0;
        born[top++] = -expo() / 0.5;
        while (top) {
            double b = born[--top], t = b > 0 ? b : 0;
            for (;;) {
                int adult = t >= b + maturity;
                double bound = adult ? 3.8 : 0.4 + 0.4 * 0.0759;
                t += expo() / bound;
                if (!adult && t >= b + maturity && b + maturity < horizon) { t = b + maturity; continue; }
                if (t > horizon) { alive++; break; }
                double u = uniform() * bound - 0.4;
                if (u < 0) { events++; break; }
                double l = length(t - b);
                if (u < 0.4) { if (u < 0.4 * trawl(l)) { events++; break; } }
                else if (u - 0.4 < 3 * l * l / 250000) { events++; born[top++] = t; }
            }
        }
    }
}

/* One clock for all fish; a victim meets one random partner. */
static void cannibal(long k, double horizon) {
    double *born = malloc(sizeof(double) * 200 * k), t = 0;
    long n = k;
    for (long i = 0; i < n; i++) born[i] = -expo() / 0.5;
    double maturity = -log(250.0 / 490) / 0.3;
    while (n) {
        double bound = 12.8 + 4.0 * n / k;
        if ((t += expo() / (n * bound)) > horizon) break;
        long i = (long)(uniform() * n);
        double u = uniform() * bound, age = t - born[i];
        int dies = 0;
        if (u < 12) {
            if (age < maturity) continue;
            double l = length(age);
            if (u < 12 * l * l / 250000) { born[n++] = t; events++; }
        } else if (u < 12.4) dies = 1;
        else if (u < 12.8) dies = u - 12.4 < 0.4 * trawl(length(age));
        else {
            double ratio = length(age) / length(t - born[(long)(uniform() * n)]);
            dies = ratio >= 0.05 && ratio <= 0.4;
        }
        if (dies) { born[i] = born[--n]; events++; }
    }
    alive += n;
    free(born);
}

/* Larval mortality falls as a power of size, so ages at death come by inversion. */
static void larvae(long adults, double horizon) {
    static double matured[1 << 16];
    double root0 = pow(0.001, 0.25), root1 = pow(100, 0.25), maturity = (root1 - root0) / 1.25;
    for (long i = 0; i < adults; i++) {
        int top = 0;
        matured[top++] = 0;
        while (top) {
            double t = matured[--top], end = t + expo() * root1 / 3;
            if (end > horizon) { end = horizon; alive++; } else events++;
            while ((t += expo() / 950) < end) {
                double life = root0 * (exp(expo() / 2.4) - 1) / 1.25;
                events++;
                if (t + fmin(life, maturity) > horizon) alive++;
                else if (life < maturity) events++;
                else matured[top++] = t + maturity;
            }
        }
    }
}

static void limit(long n) {
    for (; events < n; events++) alive += uniform() * 500 < length(expo());
}

int main(int argc, char **argv) {
    if (argc < 3) return 2;
    long size = atol(argv[2]);
    state = argc > 3 ? atol(argv[3]) * 0x2545F4914F6CDD1DULL : 1;
    clock_t start = clock();
    if (!strcmp(argv[1], "cohort")) cohort(size);
    else if (!strcmp(argv[1], "renewal")) renewal(size, 30);
    else if (!strcmp(argv[1], "cannibal")) cannibal(size, 50);
    else if (!strcmp(argv[1], "larvae")) larvae(size, 10);
    else if (!strcmp(argv[1], "ponds")) for (long i = 0; i < size; i++) cannibal(50, 50);
    else if (!strcmp(argv[1], "limit")) limit(size);
    else return 2;
    double s = (double)(clock() - start) / CLOCKS_PER_SEC;
    printf("{\"seconds\": %.4f, \"events\": %ld, \"alive\": %ld, \"ns_per_event\": %.1f}\n",
           s, events, alive, 1e9 * s / events);
}
