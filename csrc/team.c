#define _GNU_SOURCE
#include "team.h"

#include <pthread.h>
#include <sched.h>
#include <stdatomic.h>

enum { MOST_MEMBERS = 256, SPINS_BEFORE_YIELD = 2000 };

typedef struct {
    const int64_t *stage_ends;
    int64_t tasks;
    hm_task task;
    void *context;
    atomic_int joined;
    _Alignas(64) atomic_llong claimed;
    _Alignas(64) atomic_llong ended;
} team;

static void *work(void *shared) {
    team *t = shared;
    int member = atomic_fetch_add(&t->joined, 1);
    int64_t stage = 0, task;
    while ((task = atomic_fetch_add(&t->claimed, 1)) < t->tasks) {
        while (task >= t->stage_ends[stage]) stage++;
        int64_t earlier = stage ? t->stage_ends[stage - 1] : 0;
        for (int64_t spins = 0; atomic_load(&t->ended) < earlier; spins++)
            if (spins > SPINS_BEFORE_YIELD) sched_yield();
        t->task(t->context, task, member);
        atomic_fetch_add(&t->ended, 1);
    }
    return NULL;
}

/* Linux often queues a new thread behind its busy creator, above all in virtual machines, and
 * moves it only after milliseconds: longer than a product takes. */
static void avoid_this_cpu(pthread_attr_t *attributes) {
#ifdef __GLIBC__
    cpu_set_t allowed;
    int here = sched_getcpu();
    if (here < 0 || here >= CPU_SETSIZE || sched_getaffinity(0, sizeof allowed, &allowed)) return;
    CPU_CLR(here, &allowed);
    if (CPU_COUNT(&allowed)) pthread_attr_setaffinity_np(attributes, sizeof allowed, &allowed);
#endif
}

void hm_run_team(int members, const int64_t *stage_ends, int64_t stages, hm_task task,
                 void *context) {
    team t = {stage_ends, stages ? stage_ends[stages - 1] : 0, task, context, 0, 0, 0};
    pthread_t threads[MOST_MEMBERS];
    int started = 0;
    pthread_attr_t attributes;
    if (members > 1 && t.tasks > 1 && pthread_attr_init(&attributes) == 0) {
        avoid_this_cpu(&attributes);
        while (started + 1 < members && started + 1 < t.tasks && started < MOST_MEMBERS &&
               pthread_create(&threads[started], &attributes, work, &t) == 0)
            started++;
        pthread_attr_destroy(&attributes);
    }
    work(&t);
    while (started) pthread_join(threads[--started], NULL);
}
