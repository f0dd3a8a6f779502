/* A team of threads that lives for one short call, such as a product. */
#ifndef HM_TEAM_H
#define HM_TEAM_H

#include <stdint.h>

typedef void (*hm_task)(void *context, int64_t task, int member);

/* Runs the tasks 0 .. stage_ends[stages - 1] on the calling thread and up to members - 1 others.
 * A task starts once all tasks of earlier stages have ended. `member` is below `members` and
 * names the thread, for its scratch memory. If no thread can be started, the caller does it all. */
void hm_run_team(int members, const int64_t *stage_ends, int64_t stages, hm_task task,
                 void *context);

#endif
