/* RCMA with crossover hill-climbing on Rosenbrock's function, as one would write it in C. */

#include <math.h>
#include <stdint.h>

enum { N = 25, POPULATION = 60, CANDIDATES = 25, ROUNDS = 3, BROOD = 3 };
static const double BOUND = 5.12;

typedef struct { double x[N], cost; } Point;

static uint64_t stream;

/* SplitMix64 (Steele, Lea and Flood, 2014). */
static double uniform(void) {
    uint64_t z = stream += 0x9E3779B97F4A7C15u;
    z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9u;
    z = (z ^ z >> 27) * 0x94D049BB133111EBu;
    return (double)(int64_t)((z ^ z >> 31) >> 11) * 0x1p-53;
}

static double clip(double x) { return x < -BOUND ? -BOUND : x > BOUND ? BOUND : x; }

static double square(double x) { return x * x; }

static void evaluate(Point *p) {
    p->cost = 0;
    for (int i = 0; i < N - 1; i++)
        p->cost += 100 * square(p->x[i + 1] - square(p->x[i])) + square(p->x[i] - 1);
}

static Point pbx(const Point *a, const Point *b) {
    const Point *centre = uniform() < 0.5 ? a : b;
    Point child = {0};
    for (int i = 0; i < N; i++) {
        double reach = fabs(a->x[i] - b->x[i]);
        double low = clip(centre->x[i] - reach), high = clip(centre->x[i] + reach);
        child.x[i] = low + uniform() * (high - low);
    }
    return child;
}

static void bga(Point *p) {
    for (int i = 0; i < N; i++) {
        if (uniform() >= 1.0 / N) continue;
        double size = 0;
        for (int k = 0; k < 16; k++)
            if (uniform() < 1.0 / 16) size += 1.0 / (1 << k);
        p->x[i] = clip(p->x[i] + (uniform() < 0.5 ? -0.2 : 0.2) * BOUND * size);
    }
}

static const Point *distant_mate(const Point *all, int first) {
    const Point *mate = 0;
    double farthest = -1;
    for (int k = 0; k < CANDIDATES; k++) {
        const Point *other = &all[(first + 1 + (int)(uniform() * (POPULATION - 1))) % POPULATION];
        double distance = 0;
        for (int i = 0; i < N; i++) distance += square(other->x[i] - all[first].x[i]);
        if (distance > farthest) farthest = distance, mate = other;
    }
    return mate;
}

/* The member with the least `sign` times its cost. */
static Point *extreme(Point *all, int count, double sign) {
    Point *found = all;
    for (int i = 1; i < count; i++)
        if (sign * all[i].cost < sign * found->cost) found = &all[i];
    return found;
}

static void offer(Point *place, const Point *p) {
    if (p->cost < place->cost) *place = *p;
}

static void climb(Point pair[2]) {
    for (int round = 0; round < ROUNDS; round++) {
        Point brood[BROOD];
        for (int k = 0; k < BROOD; k++) brood[k] = pbx(&pair[0], &pair[1]), evaluate(&brood[k]);
        offer(extreme(pair, 2, -1), extreme(brood, BROOD, 1));
    }
}

/* The best value of one run. */
double rcma(uint64_t seed, int budget) {
    Point all[POPULATION];
    stream = seed;
    for (int k = 0; k < POPULATION; k++) {
        for (int i = 0; i < N; i++) all[k].x[i] = BOUND * (2 * uniform() - 1);
        evaluate(&all[k]);
    }
    for (int evals = POPULATION; evals < budget; evals++) {
        int first = (int)(uniform() * POPULATION);
        Point child = pbx(&all[first], distant_mate(all, first));
        bga(&child), evaluate(&child);
        Point *worst = extreme(all, POPULATION, -1);
        if (child.cost < worst->cost || uniform() < 0.0625) {
            Point *best = extreme(all, POPULATION, 1), pair[2] = {*best, child};
            climb(pair), evals += ROUNDS * BROOD;
            int better = pair[1].cost < pair[0].cost;
            offer(best, &pair[better]);
            child = pair[!better];
        }
        offer(worst, &child);
    }
    return extreme(all, POPULATION, 1)->cost;
}
