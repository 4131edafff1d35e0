/* Three more models by hand, in the manner of reference.c: exact, one thread, no output.
   cc -O3 -march=native further.c -lm -o further && ./further anglers|rivals|crowding SIZE SEED */
#define main reference_main
#include "reference.c"
#undef main

static double gauss(void) { return sqrt(2 * expo()) * cos(6.283185307179586 * uniform()); }

/* Each stocked fish is followed alone, against the greatest rates that it can have from now on. */
static void anglers(long per_year, double horizon) {
    double slope = log(19) / 50;
    for (double born = expo() / per_year; born < horizon; born += expo() / per_year) {
        double linf = 400 + 200 * uniform(), wariness = 1, t = born;
        events++;
        for (;;) {
            double bound = 0.6 + 6 / wariness;
            if ((t += expo() / bound) > horizon) { alive++; break; }
            double u = uniform() * bound, season = t - floor(t);
            if (u >= 0.6 && (season < 0.3 || season >= 0.7)) continue;
            double l = linf - (linf - 100) * exp(-0.3 * (t - born));
            if (u < 0.6) { if (u < 6 / sqrt(l)) { events++; break; } continue; }
            if ((u - 0.6) * wariness * (1 + exp((250 - l) * slope)) >= 6) continue;
            events++;
            if (l >= 400 || uniform() < 0.1) break;
            wariness += 0.5;
        }
    }
}

static void rivals(long k, double horizon) {
    double *niche = malloc(sizeof(double) * 20 * k), t = 0;
    long n = k;
    for (long i = 0; i < n; i++) niche[i] = 0.5 * gauss();
    while (n) {
        double bound = 3 + 6.0 * n / k;
        if ((t += expo() / (n * bound)) > horizon) break;
        long i = (long)(uniform() * n), j = (long)(uniform() * n);
        double u = uniform() * bound, x = niche[i], apart = x - niche[j];
        if (u < 3) {
            if (u < 3 * exp(-x * x / 2)) { niche[n++] = x + 0.1 * gauss(); events++; }
        } else if (i != j && u - 3 < (bound - 3) * exp(-apart * apart / 0.18)) { niche[i] = niche[--n]; events++; }
    }
    alive = n;
    free(niche);
}

static void crowding(long k, double horizon) {
    double *born = malloc(sizeof(double) * 20 * k), t = 0;
    long n = k;
    for (long i = 0; i < n; i++) born[i] = -4 * uniform();
    while (n) {
        double births = 20 * exp(-(double)n / k), bound = 8 + births; /* the hazard passes 8 only at age 19.6 */
        if ((t += expo() / (n * bound)) > horizon) break;
        long i = (long)(uniform() * n);
        double u = uniform() * bound, age = t - born[i];
        if (u < births) {
            if (age >= 1.5) { born[n++] = t; events++; }
        } else if (u - births < 0.3 + 7.7 * exp(-4 * age) + 0.02 * age * age) { born[i] = born[--n]; events++; }
    }
    alive = n;
    free(born);
}

int main(int argc, char **argv) {
    if (argc < 4) return 2;
    long size = atol(argv[2]);
    state = atol(argv[3]) * 0x2545F4914F6CDD1DULL;
    clock_t start = clock();
    if (!strcmp(argv[1], "anglers")) anglers(size, 10);
    else if (!strcmp(argv[1], "rivals")) rivals(size, 20);
    else if (!strcmp(argv[1], "crowding")) crowding(size, 30);
    else return 2;
    double s = (double)(clock() - start) / CLOCKS_PER_SEC;
    printf("{\"seconds\": %.4f, \"events\": %ld, \"alive\": %ld}\n", s, events, alive);
}
